import math

import pytest
from hypothesis import given

from jaxsched import Hardware, InputError
from jaxsched.problem import hardware
from tests import oracles


@pytest.mark.parametrize(
    "fields",
    [
        {"latency": -1},
        {"latency": math.inf},
        {"latency": [1, 2]},
        {"bandwidth": 0},
        {"bandwidth": math.nan},
        {"bandwidth": "fast"},
        {"speeds": [1, 0]},
        {"speeds": 2},
    ],
)
def test_bad_hardware_is_refused(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Hardware(**fields)


@given(oracles.machines())
def test_hardware_survives_json(machine):
    assert hardware.from_json(hardware.to_json(machine[1])) == machine[1]
