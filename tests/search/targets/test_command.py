import os
import shlex
import subprocess
import sys
import time

import pytest

from jaxsched import (
    CommandTarget,
    InputError,
    Schedule,
    TargetError,
)
from jaxsched.search.targets import command as commands
from jaxsched.search.targets import processes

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


@pytest.mark.parametrize("ending", ["sleep 60", "echo 1", "kill -9 $PPID; sleep 60"])
def test_nothing_outlives_a_command_that_hangs_ends_or_loses_its_parent(tmp_path, ending):
    os.mkfifo(tmp_path / "alive")
    script = f"exec 3>{shlex.quote(str(tmp_path / 'alive'))}; sleep 60 & sleep 0.2; {ending}"
    target = f"jaxsched.CommandTarget({shlex.join(['sh', '-c', script])!r}, timeout=1)"
    code = f"import jaxsched; {target}(jaxsched.Schedule([], 1, 1))"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as parent:
        began = time.monotonic()
        (tmp_path / "alive").read_bytes()  # which ends when the last process that holds it does
        assert time.monotonic() - began < 50
        assert (b"still running" in parent.stderr.read()) == (ending == "sleep 60")


def test_long_output_is_not_kept_and_endless_output_is_stopped(monkeypatch):
    monkeypatch.setattr(processes, "MAX_OUTPUT_BYTES", 2**22)
    assert CommandTarget(python("print('.' * 2**21); print(4)"))(SCHEDULE) == 4
    with pytest.raises(TargetError, match="more than the limit of 4 MiB"):
        CommandTarget("yes")(SCHEDULE)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("measure.sh", 'test -s "$1" && echo 4.2', None),
        ("measure.py", "print(4.2)", "does not start with a #! line"),
        ("measure.sh", "#!/bin/sh\r\necho 4.2\r\n", "Windows line ends"),
        ("measure.sh", "#!/no/such/shell\necho 4.2", "which is no program"),
    ],
)
def test_a_script_either_runs_or_is_refused_at_once(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content.encode())
    (tmp_path / name).chmod(0o755)
    if message is None:
        assert CommandTarget(str(tmp_path / name))(SCHEDULE) == 4.2
    else:
        with pytest.raises(InputError, match=message):
            CommandTarget(str(tmp_path / name))


def test_windows_paths_keep_their_backslashes():
    line = r'"C:\My Tools\run.exe" \\host\data --tag=#1'
    assert commands.split(line, is_windows=True) == [
        r"C:\My Tools\run.exe",
        r"\\host\data",
        "--tag=#1",
    ]
    assert commands.split(r"a\ b c", is_windows=False) == ["a b", "c"]


@pytest.mark.parametrize("command", ["", "'unclosed", "no-such-program --flag"])
def test_an_unusable_command_is_refused_at_once(command):
    with pytest.raises(InputError, match="target command"):
        CommandTarget(command)
