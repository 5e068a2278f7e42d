import pytest

from jaxsched import Hardware, InputError
from jaxsched.problem import bounds, hardware, schedule


def test_times_of_a_case_worked_by_hand(diamond):
    machine = hardware.expand(Hardware(latency=0.5, bandwidth=2, speeds=[1, 2]), 2)
    chains = [["a", "b", "d"], ["c"]]
    # c gets its input at 1 + 0.5 + 2/2 and runs for 1; d gets c's at 3.5 + 0.5 + 6/2.
    assert schedule.timeline(diamond, machine, chains).start.tolist() == [0, 1, 2.5, 7]
    assert schedule.critical_path(diamond, machine, chains) == [0, 2, 3]
    assert bounds.lower_bound(diamond, machine) == 2.5


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        ([["a", "b"], ["c"]], "'d' 0 times"),
        ([["a", "b", "d"], ["c", "a"]], "'a' 2 times"),
        ([["a", "d", "b"], ["c"]], "deadlocks"),
        ("abcd", "one list"),
    ],
)
def test_bad_schedules_are_refused(diamond, chains, message):
    with pytest.raises(InputError, match=message):
        schedule.linearise(diamond, chains)
