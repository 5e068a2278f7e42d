"""Shares an effort or a time limit among searches, by dropping the weaker half again and again."""

import concurrent.futures
import math
import threading
import time
from collections.abc import Sequence

from jaxsched.pipelines.planning import greedy
from jaxsched.pipelines.planning.evolution import Evolution
from jaxsched.runtime import host

_FINALISTS = 2
_EFFORT, _MOST_GENERATIONS = 6e8, 4000  # the first is in actions
_GENERATIONS_PER_COST = 0.03  # small problems need few


def run(searches: Sequence[Evolution], deadline: float, effort: float = 1) -> None:
    """Advances the searches side by side. A finite `deadline` takes the place of the effort."""
    patience = None if deadline == math.inf else deadline - time.monotonic()
    if not concurrent.futures.wait([greedy.compiling()], patience).done:
        return
    field = {search: effort * _generations(search) for search in searches}
    stopped = threading.Event()
    heats = math.ceil(math.log2(max(len(field) / _FINALISTS, 1)))
    threads = min(host.cores(), len(field)) or 1

    def advance(search: Evolution, count: float, seconds: float) -> None:
        until, count = time.monotonic() + seconds, search.generations + count
        while not stopped.is_set() and time.monotonic() < min(until, deadline):
            search.advance()
            if deadline == math.inf and search.generations >= count:
                break

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            for left in range(heats + 1, 0, -1):
                # The final gets as much as two heats.
                turns = math.ceil(len(field) / threads)
                seconds = (deadline - time.monotonic()) / (left + (left > 1)) / max(turns, 1)
                share = (1 + (left == 1)) / (heats + 2) / max(len(field), 1)
                for running in [
                    pool.submit(advance, s, share * n, seconds) for s, n in field.items()
                ]:
                    running.result()
                kept = sorted(field, key=lambda search: search.makespan)[: (len(field) + 1) // 2]
                field = {search: field[search] for search in kept}
        finally:
            stopped.set()


def _generations(search: Evolution) -> float:
    """Returns what a search could do if it had all the effort."""
    return min(_EFFORT / search.cost, _MOST_GENERATIONS, _GENERATIONS_PER_COST * search.cost)
