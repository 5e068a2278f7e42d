import shlex
import sys
import time

import pytest

import jaxsched
from jaxsched import (
    CommandTarget,
    Graph,
    Hardware,
    InputError,
    Schedule,
    SimulatedTarget,
    TargetError,
)
from jaxsched.targets import simulated
from tests import oracles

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


def test_simulated_targets_follow_their_definitions(diamond):
    models = {
        "latency_limited": Hardware(latency=simulated.LATENCY * 1.75),
        "bandwidth_limited": Hardware(bandwidth=3.5 / (simulated.MEAN_TRANSFER * 1.75)),
    }
    for name, hardware in models.items():
        expected = oracles.makespan(diamond, SCHEDULE.devices, hardware)
        assert SimulatedTarget(diamond, name)(SCHEDULE) == pytest.approx(expected)
    first, again, other = (
        SimulatedTarget(diamond, "noisy_runtimes", s)(SCHEDULE) for s in (0, 0, 1)
    )
    assert first == again != other
    with pytest.raises(InputError, match="edges have sizes"):
        SimulatedTarget(Graph({"a": 1}), "bandwidth_limited")


def test_evaluate_scores_a_case_worked_by_hand(diamond):
    serial = Schedule([["a", "b", "c", "d"], []], 7.0, 1.0)
    result = jaxsched.Result(
        graph=diamond, hardware=Hardware(), candidates=[SCHEDULE, serial], lower_bound=5
    )
    shift = (3**2 + 2**2) / 1.75**2  # c starts 3 later and d 2 later, in mean runtimes
    expected = {"best": 1.4, "mean": 1.2, "latency_limited": 1.0, "ged": 100 * 3 / 5}
    expected |= {"d_inv": shift**0.5, "d_sen": (shift + 2) ** 0.5}
    assert jaxsched.evaluate(result, ["latency_limited"]) == pytest.approx(expected)
