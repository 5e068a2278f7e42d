import pytest

import jaxsched
from jaxsched import Graph, Hardware, InputError


@pytest.mark.parametrize(
    "options",
    [
        {"num_devices": 0},
        {"num_devices": 65},
        {"num_devices": 3, "hardware": Hardware(speeds=[1, 1])},
        {"samples": 10**7},
        {"samples": 2.5},
        {"top_k": 0},
        {"temperature": 0},
        {"seed": -1},
        {"sampler": "best"},
        {"search": "blind"},
        {"budget": -1},
        {"target": "echo"},
        {"checkpoint": "absent.npz"},
    ],
)
def test_bad_arguments_are_named(graph, options):
    with pytest.raises(InputError, match=next(iter(options))):
        jaxsched.schedule(graph, **options)


def test_too_many_samples_of_a_large_graph_are_refused():
    with pytest.raises(InputError, match="past the limit"):
        jaxsched.schedule(Graph(dict.fromkeys(range(1000), 1)), samples=200_000)
