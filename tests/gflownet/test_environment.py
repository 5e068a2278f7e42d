import jax
import numpy as np
from hypothesis import given

from jaxsched.gflownet import environment
from jaxsched.gflownet.padded import padding
from tests import oracles
from tests.helpers import random_case

reset, step = map(jax.jit, (environment.reset, environment.step))


forward_mask, backward_mask = map(jax.jit, (environment.forward_mask, environment.backward_mask))


@given(oracles.graphs(max_ops=7), oracles.machines())
def test_both_masks_match_their_definitions(any_layout, graph, machine):
    job, _, plans, _ = random_case(graph, machine)
    problem, dag = job.problem, graph.to_networkx()
    names = [graph.ids[index] for index in padding.numbering(graph)]
    state, done, last = reset(problem), set(), {}
    for op, device in zip(plans.order[0, : graph.num_ops], plans.device[0], strict=False):
        ready = {o for o in set(dag) - done if set(dag.pred[o]) <= done}
        actions = {(names[o], d) for o, d in np.argwhere(forward_mask(problem, state))}
        assert actions == {(o, d) for o in ready for d in range(machine[0])}
        after = step(problem, state, op, device)
        done.add(names[op])
        last[device] = names[op]
        removable = {o for o in last.values() if not done & set(dag.succ[o])}
        assert {names[o] for o in np.flatnonzero(backward_mask(problem, after))} == removable
        state = after
