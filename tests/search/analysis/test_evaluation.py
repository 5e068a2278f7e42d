import pytest

import jaxsched
from jaxsched import (
    Hardware,
    Schedule,
)

SCHEDULE = Schedule([["a", "b", "d"], ["c"]], 5.0, 1.4)


def test_evaluate_scores_a_case_worked_by_hand(diamond):
    serial = Schedule([["a", "b", "c", "d"], []], 7.0, 1.0)
    result = jaxsched.Result(
        graph=diamond, hardware=Hardware(), candidates=[SCHEDULE, serial], lower_bound=5
    )
    shift = (3**2 + 2**2) / 1.75**2  # c starts 3 later and d 2 later, in mean runtimes
    expected = {"best": 1.4, "mean": 1.2, "latency_limited": 1.0, "ged": 100 * 3 / 5}
    expected |= {"d_inv": shift**0.5, "d_sen": (shift + 2) ** 0.5}
    assert jaxsched.evaluate(result, ["latency_limited"]) == pytest.approx(expected)
