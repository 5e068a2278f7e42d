"""The main entry points: sample, shortlist, measure, and return the best."""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

from tqdm.auto import tqdm

from jaxsched.formats.log import lock as log_lock
from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Schedule
from jaxsched.search import defaults
from jaxsched.search.options import Options
from jaxsched.search.registry import OwnSampler
from jaxsched.search.session import Session
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.utils.errors import InputError, Interrupted, TargetError, brief, check_number
from jaxsched.utils.files import PathLike

_FAILURES_IN_A_ROW = 5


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
      seed: One seed gives one result.
      checkpoint: A weights file or a training run's folder, in place of the default weights. Or
        "paper", for the shipped weights of the paper's own network.
      hedge: Choose candidates to cover hardware that differs from `hardware`.
      target: Returns a schedule's measured makespan. An exception costs that one candidate.
      budget: The most calls of `target`, counting those in `log` that succeeded.
      search: `adaptive` learns from each measurement; `top_k` measures the candidates in order.
      prior: How far the hardware may differ, for `hedge` and the adaptive search.
      log: A file to which each measurement is appended, and from which a rerun resumes.
      time_limit: Seconds for which `auto` goes on improving, compilation aside, unless it reaches
        the lower bound. The result then depends on the clock. For `cpsat` it is 10 by default.
      policy: Your own `functional.ConditionalPolicy`, in place of `checkpoint`.

    Returns:
      The candidates, of which `best` is the one to use.

    Raises:
      InputError: An argument or file cannot be used, or no schedule was found that fits in memory.
        If `log` could no longer be written, it holds the best so far as `result`.
      TargetError: The target failed five times in a row, or every time.
      Interrupted: Ctrl-C arrived in `auto`, `cpsat` or a measurement. It holds the best so far.
    """
    options = Options.among(locals())
    if target is not None and not callable(target):
        raise InputError(f"target must be a function of a Schedule, not {brief(target)}")
    session = Session(graph, options)
    if target is not None and options.budget and not session.remaining:
        warnings.warn(f"{log}: measured nothing new: the log has spent the budget", stacklevel=2)
    with log_lock.held(None if target is None else log):
        try:
            failures = _Failures() if target is None else _measure(session, target)
            result = session.result()
        except KeyboardInterrupt:
            raise Interrupted(result=session.result()) from None
        except InputError as broken_log:
            broken_log.result = session.result()
            raise
    if failures.in_a_row >= _FAILURES_IN_A_ROW or (
        failures.in_a_row and result.best.measured is None
    ):
        error = TargetError(
            f"the target failed {failures.in_a_row} times in a row; last: {failures.cause}"
        )
        error.result = result
        raise error from failures.cause
    return result


class Search(Session):
    """`schedule` turned inside out, for hardware that sits behind a queue.

    It takes the arguments of `schedule`, without `target`. `ask` for schedules, measure them in
    any order and at any time, and `tell` each outcome. With a `log`, a later process can carry on.
    """

    def __init__(
        self,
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
        budget: int = defaults.BUDGET,
        search: str = defaults.SEARCH,
        prior: HardwarePrior = defaults.PRIOR,
        log: PathLike | None = None,
        time_limit: float | None = None,
        policy: ConditionalPolicy | None = None,
    ) -> None:
        super().__init__(graph, Options.among(locals()))


class _Failures(NamedTuple):
    in_a_row: int = 0
    cause: Exception | None = None


def _measure(session: Session, target: Callable[[Schedule], float]) -> _Failures:
    """Spends the budget, and returns the run of failures with which that ended."""
    failures, numbers = _Failures(), itertools.count(1)
    with tqdm(total=session.remaining, desc="measuring", disable=None, delay=1, leave=False) as bar:
        while batch := session.ask():
            for candidate, number in zip(batch, numbers, strict=False):
                try:
                    # A copy, so that a target which edits its argument corrupts nothing.
                    answer = target(Schedule(**candidate.to_dict()))
                    value = check_number("the makespan", to_number(answer))
                    failures = _Failures()
                except Exception as error:  # a target may fail in any way
                    value, failures = None, _Failures(failures.in_a_row + 1, error)
                    cause = f"{type(error).__name__}: {error}".splitlines()[0]
                    warnings.warn(
                        f"measurement {number} failed and was skipped: {cause}", stacklevel=3
                    )
                session.tell(candidate, value)
                bar.update()
                if failures.in_a_row >= _FAILURES_IN_A_ROW:
                    return failures
    return failures
