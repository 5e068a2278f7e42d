from jaxsched import Graph
from tests import oracles
from tests.helpers import schedule


def test_list_scheduling_never_idles_a_device_while_an_op_could_start(graph, layout):
    chains = schedule(graph, 3, sampler="list").best.devices
    times, dag = oracles.start_times(graph, chains), graph.to_networkx()
    for op, (start, _) in times.items():
        ready = max((times[source][1] for source in dag.pred[op]), default=0)
        for moment in {ready, *(end for _, end in times.values())}:
            if ready <= moment < start - 1e-5:
                assert sum(begin <= moment + 1e-6 < end for begin, end in times.values()) == 3


def test_heft_inserts_into_a_gap(layout):
    # c waits for a on the second device, which leaves room before it for the last op.
    graph = Graph({"a": 2, "b": 3, "c": 2.5, "filler": 1}, [("a", "b"), ("a", "c")])
    assert schedule(graph, 2, sampler="heft").best.devices == [["a", "b"], ["filler", "c"]]
