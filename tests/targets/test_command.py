import shlex
import sys
import time

import pytest

from jaxsched import (
    CommandTarget,
    InputError,
    Schedule,
    TargetError,
)

SCHEDULE = Schedule([["a", "b", "d"], ["c"]], 5.0, 1.4)


def python(code):
    return shlex.join([sys.executable, "-c", code])


def test_a_command_gets_the_schedule_and_no_shell():
    code = "import json, sys; print('warming up'); assert sys.argv[1] == '$(x);*'\n"
    code += "print(len(json.load(open(sys.argv[2]))['devices'][0]), end='\\r\\n\\n')"
    assert CommandTarget(python(code) + " $(x);*")(SCHEDULE) == 3


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; print(1); sys.exit('no board')", "status 1\nno board"),
        ("print('nan')", "printed 'nan'"),
        ("print(-2)", "printed '-2'"),
        ("pass", "printed ''"),
    ],
)
def test_a_failing_command_says_why(code, message):
    with pytest.raises(TargetError, match=message):
        CommandTarget(python(code))(SCHEDULE)


def test_a_hanging_command_is_killed_with_its_children(tmp_path):
    script = f"(sleep 1; touch {shlex.quote(str(tmp_path))}/survived) & sleep 60"
    with pytest.raises(TargetError, match="still running"):
        CommandTarget(shlex.join(["sh", "-c", script]), timeout=0.2)(SCHEDULE)
    time.sleep(1.5)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["", "'unclosed", "no-such-program --flag"])
def test_an_unusable_command_is_refused_at_once(command):
    with pytest.raises(InputError, match="target command"):
        CommandTarget(command)
