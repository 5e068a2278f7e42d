"""Measures the best samples of each of a sweep's temperatures on one graph's target."""

import hashlib
import re
from pathlib import Path
from typing import Any

from jaxsched.runtime import trees
from jaxsched.search import measuring
from jaxsched.search.ledger import Entry
from jaxsched.search.measuring import Shortlist
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils.errors import InputError
from jaxsched.utils.files import PathLike, check_local

_LONGEST_STEM = 80  # characters of a graph's name, in that of its log


class GraphOnTarget:
    """One graph on its target, with a log in the folder `logs`."""

    def __init__(self, name: str, job: Job, target: Any, logs: PathLike | None) -> None:
        self._job, self.target = job, measuring.prepared(target, job.graph, name)
        self.shortlist = Shortlist(job, logs and _log_path(logs, name), self.target)
        self._entries: list[list[Entry]] = []

    def enter(self, leaders: list[Pool]) -> None:
        """Takes each temperature's samples. They take turns, so that drift favours none."""
        self._entries = [[] for _ in leaders]
        for rank in range(max(len(pool.source) for pool in leaders)):
            for entries, pool in zip(self._entries, leaders, strict=True):
                entries += self.shortlist.add(trees.rows(pool, slice(rank, rank + 1)))

    def outcome(self, place: int) -> dict[str, Any]:
        """Returns `measured` and `devices` for one temperature, once any of it has been tried."""
        entries = self._entries[place] if self._entries else []
        if measured := [entry for entry in entries if entry.values]:
            fastest = min(measured, key=lambda entry: entry.mean)
            (schedule,) = pools.to_schedules(self._job, fastest.pool)
            return {"measured": fastest.mean, "devices": schedule.devices}
        is_over = bool(self._entries) and all(entry.failed for entry in entries)
        return {"measured": None} if is_over else {}


def _log_path(folder: PathLike, name: str) -> Path:
    """The digest keeps apart names that differ only in what a file's name cannot hold."""
    check_local(folder)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot make the folder for the logs: {error.strerror}"
        ) from None
    stem = re.sub(r"[^A-Za-z0-9_.]+", "-", name)[-_LONGEST_STEM:].strip("-.")
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return Path(folder, f"{stem}-{digest}.jsonl")
