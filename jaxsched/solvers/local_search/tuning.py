"""The settings of local search that decide how good its schedules are."""

from typing import NamedTuple

from jaxsched.solvers.local_search.annealing import Cooling
from jaxsched.solvers.local_search.tabu import Tenure


class Temper(NamedTuple):
    """How one chain anneals."""

    cooling: Cooling
    evenness: float = 0.0  # see `Goal`


class SearchTuning(NamedTuple):
    """Chains take each kind of problem's settings in turn. Work is in moves of annealing."""

    # One chain that can leave its start behind, and one that only polishes it.
    with_transfers: tuple[Temper, ...] = Temper(Cooling(0.1, 0.003)), Temper(Cooling(0.04, 0.003))
    # A long graph gets too few moves to recover from as much heat.
    long_with_transfers: tuple[Temper, ...] = (
        Temper(Cooling(0.05, 0.002)),
        Temper(Cooling(0.025, 0.001)),
    )
    long_ops: int = 256
    # Without transfers nearly every path is critical, so the mean path is the better guide.
    free_transfers: tuple[Temper, ...] = (
        Temper(Cooling(0.1, 0.003)),
        Temper(Cooling(0.02, 0.003), evenness=0.3),
    )
    # Few moves are open, and those are coarse, so both chains stay warm.
    confined: tuple[Temper, ...] = Temper(Cooling(0.1, 0.01)), Temper(Cooling(0.06, 0.01))
    # All devices of a pipeline are critical at once.
    pipelined: tuple[Temper, ...] = (
        Temper(Cooling(0.2, 0.01), evenness=4),
        Temper(Cooling(0.01, 0.002)),
    )
    # For a guess at the costs, whose search is too short to recover from heat.
    brief: Cooling = Cooling(0.03, 0.003)
    # A short taboo suits flexible shops, and a longer one those whose ops are pinned.
    tenures: tuple[Tenure, ...] = Tenure(5, 20_000), Tenure(10, 20_000)
    most_tabu_ops: int = 2048  # a turn takes time for each op, and taboos room for each pair

    chains: int = 2  # at a fixed effort. More and shorter ones do worse.
    work_per_sample: float = 0.6  # for each op, in each chain
    fewest_ops: int = 64  # a smaller graph gets the work of this many, which costs next to nothing
    confined_effort: float = 3  # where few moves are open, fewer of them help
    removal_share: float = 0.2  # of that work, for removing hand-offs
    early_share: float = 0.25  # of it, for the search that runs while a device samples

    lifetimes: Cooling = Cooling(0.1, 0.01)
    first_crowding: float = 0.02  # mean runtimes for each typical output over the limit
    crowding_pace: float = 20  # the log of the factor by which that can change in a whole search
    # Of the least peak so far. A soft limit far below would not single out the peak.
    soft_limit_share: float = 0.85
    lifetimes_effort: float = 10  # each trial that is fast enough goes over the whole schedule
    blind_share: float = 0.25  # of a time limit, for the search that does not see lifetimes

    first_cycle_share: float = 0.1  # of a time limit, so that stopping early still gains something
    longest_cycle: int = 10_000  # passes from hot to cold. With more time, it starts again.


TUNING = SearchTuning()
