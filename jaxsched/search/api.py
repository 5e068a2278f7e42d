"""The main entry points: sample, shortlist, measure, and return the best."""

import warnings
from collections.abc import Callable
from typing import Any

from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.problem.graph import Graph, check_graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Schedule
from jaxsched.search import defaults, measuring
from jaxsched.search.options import Options
from jaxsched.search.registry import OwnSampler
from jaxsched.search.session import Session
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.utils.errors import (
    Interrupted,
    MeasurementWarning,
)
from jaxsched.utils.files import PathLike


def schedule(
    graph: Graph,
    num_devices: int | None = None,
    *,
    hardware: Hardware = PROXY,
    sampler: str | OwnSampler = defaults.SAMPLER,
    samples: int = defaults.SAMPLES,
    top_k: int = defaults.TOP_K,
    temperature: float | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    hedge: bool = False,
    target: Callable[[Schedule], float] | None = None,
    budget: int = defaults.BUDGET,
    search: str = defaults.SEARCH,
    prior: HardwarePrior = defaults.PRIOR,
    log: PathLike | None = None,
    time_limit: float | None = None,
    policy: ConditionalPolicy | None = None,
    active_search: int = 0,
    corrections: int = 0,
) -> Result:
    """Finds many good and different schedules and, given a target, the fastest on it.

    >>> edges = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]
    >>> graph = Graph({"a": 1, "b": 2, "c": 2, "d": 1}, edges)
    >>> schedule(graph, num_devices=2, sampler="list").best.makespan
    4.0

    Args:
      graph: What to schedule.
      num_devices: By default as many as `hardware` describes or the ops name, or else 4.
      hardware: The model of the hardware.
      sampler: auto, gflownet, list, random_list, heft, brkga, ppo or cpsat. Or your own function of
        `(graph, hardware, samples, seed)`, which returns schedules or their device lists. Hedging
        and the adaptive search also call it with their guesses at the costs.
      samples: How many schedules to draw. The effort of `auto` and `brkga` grows with it.
      top_k: The most candidates to return.
      temperature: The policy's sigma, in units of speedup. By default, four that suit the graph.
      seed: One seed gives one result, unless there is a time limit.
      checkpoint: A weights file or a training run's folder, in place of the default weights. Or
        "paper", for the shipped weights of the paper's own network.
      hedge: Choose candidates to cover hardware that differs from `hardware`.
      target: Returns a schedule's measured makespan. An exception costs that one candidate.
      budget: The most calls of `target`, counting those in `log` that succeeded.
      search: `adaptive` learns from each measurement; `top_k` measures the candidates in order.
      prior: How far the hardware may differ, for `hedge` and the adaptive search.
      log: A file to which each measurement is appended, and from which a rerun resumes.
      time_limit: Seconds for which `auto` goes on improving or `gflownet` learns this graph,
        compilation aside, unless it reaches the lower bound. For `cpsat` it is 10 by default.
      policy: Your own `functional.ConditionalPolicy`, in place of `checkpoint`.
      active_search: Steps for which `gflownet` learns this graph, by the paper's loss.
      corrections: Rounds that move `gflownet`'s samples towards R/Z, at the given `temperature`.

    Returns:
      The candidates, of which `best` is the one to use.

    Raises:
      InputError: An argument or file cannot be used, the sampler would ignore an argument, or no
        schedule was found that fits in memory. If `log` could no longer be written, it holds the
        best so far as `result`.
      TargetError: The target failed five times in a row, or every time.
      Interrupted: Ctrl-C arrived in `auto`, `cpsat` or a measurement. It holds the best so far.
    """
    options = Options.among(locals())
    target = None if target is None else measuring.prepared(target, check_graph(graph))

    # 1. Sample schedules under the model, and keep the best distinct ones.
    session = Session(graph, options, target)

    # 2. Measure some on the target. The adaptive search fits the model to them, and samples again.
    if target is not None:
        if options.budget and not session.remaining:
            message = f"{log}: measured nothing new: the log has spent the budget"
            warnings.warn(message, MeasurementWarning, stacklevel=2)
        session.spend(target, session.result)

    # 3. Return the fastest.
    try:
        return session.result()
    except KeyboardInterrupt:
        raise Interrupted(result=session.result()) from None


class Search(Session):
    """`schedule` turned inside out, for hardware that sits behind a queue.

    It takes the arguments of `schedule`, without `target`. `ask` for schedules, measure them in
    any order and at any time, and `tell` each outcome. With a `log`, a later process can carry on.
    """

    def __init__(self, graph: Graph, num_devices: int | None = None, **options: Any) -> None:
        super().__init__(graph, Options(num_devices=num_devices, **options))
