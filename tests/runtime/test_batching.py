import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import InputError
from jaxsched.runtime import batching, kernels, sharding
from jaxsched.runtime.kernels import Call, Kernel
from tests.helpers import no_compilation, schedule

MESH = sharding.default_mesh()


@Kernel
def widen(values, *, mesh):
    return jnp.outer(values, jnp.ones(1000))  # 4,000 bytes a row


def batcher(lanes):
    return batching.Batches(100, lanes, lambda rows: widen.bind(np.float32(rows), mesh=MESH))


def test_calls_have_one_shape_and_lose_no_row():
    parts = batching.run(batcher, 32, MESH)
    assert [len(part) for part in parts] == [32, 32, 32, 4]
    assert np.concatenate(parts)[:, 0].tolist() == list(range(100))


def test_the_compilers_analysis_chooses_the_size():
    assert batching.fit(batcher, 64, memory=10**6).size == 64
    work = batching.fit(batcher, 64, memory=60_000)
    assert work.size == 8
    with no_compilation():
        work.first_call().run()
    with pytest.raises(InputError, match="does not fit"):
        batching.fit(batcher, 64, memory=3000)


def test_a_compiler_that_runs_out_of_memory_gets_a_smaller_call():
    def refuse(message):
        def footprint(call):
            if len(call.arguments[0]) > 4:
                raise jax.errors.JaxRuntimeError(message)
            return 1

        return footprint

    assert batching.fit(batcher, 64, 100, refuse("RESOURCE_EXHAUSTED: hbm")).size == 4
    with pytest.raises(jax.errors.JaxRuntimeError):
        batching.fit(batcher, 64, 100, refuse("INTERNAL"))


@pytest.mark.slow
def test_a_small_device_changes_no_result(graph, monkeypatch):
    def search():
        sweep = jaxsched.sweep(graph, [0.01, 1], samples=200)
        return schedule(graph, samples=512, top_k=10), sweep.rows

    def watched(call):
        footprints.append(kernels.bytes_needed(call))
        return run(call)

    footprints, run = [], Call.run
    monkeypatch.setattr(Call, "run", watched)
    roomy, memory = search(), max(footprints)
    footprints.clear()
    share = int(0.8 * memory)  # for each of the calls that are under way at once
    monkeypatch.setattr(batching, "device_memory", lambda mesh: share * batching.threads(mesh))
    assert search() == roomy
    assert max(footprints) <= batching.USABLE_SHARE * 0.8 * memory
