"""Runs a sampler that the caller wrote against the public types."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, with_costs
from jaxsched.problem.hardware import Hardware, as_hardware
from jaxsched.problem.schedule import Schedule, check_fits, without_limits
from jaxsched.runtime import trees
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.utils.errors import InputError, located


def sample(sampler: Callable[..., Iterable], job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, by calling `sampler` once for each variant."""
    name, total = getattr(sampler, "__name__", "own"), len(variants.runtime)
    # A schedule that does not fit in memory is only dropped, as any sampler's is.
    unlimited = without_limits(job.machine)
    device_lists, owners = [], []
    for variant in range(total):
        problem = job.graph, as_hardware(job.machine)
        if total > 1:
            problem = _in_public_types(job, trees.rows(variants, variant))
        for found in sampler(*problem, request.samples, request.seed) or ():
            device_lists.append(found.devices if isinstance(found, Schedule) else found)
            owners.append(variant)
            with located(f"the sampler {name}"):
                check_fits(job.graph, unlimited, device_lists[-1])
    if not owners:
        raise InputError(f"the sampler {name} returned no schedule")
    plans = pools.from_device_lists(job, device_lists)
    makespans = simulation.paired_makespans(job, plans, trees.rows(variants, owners))
    return Pool.of(name, plans, makespans, np.array(owners))


def _in_public_types(job: Job, costs: Costs) -> tuple[Graph, Hardware]:
    """Returns a guess at the costs as a graph and hardware, in the caller's units."""
    graph, ops = job.graph, np.argsort(padding.numbering(job.graph))
    least = constraints.runtime_table(graph, job.machine).min(axis=1)
    guessed = np.float64(costs.runtime[ops]) * job.units.runtime
    runtimes = guessed * np.divide(graph.runtimes, least, out=np.ones(len(ops)), where=least > 0)
    machine = padding.machine_of(costs, job.machine, job.units)
    return with_costs(graph, runtimes, graph.sizes), as_hardware(machine)
