"""The names that people give to runtimes, sizes and dependencies, and how to compare them."""

import functools
import re

from jaxsched.problem.attributes import units

# Each in order of preference, and as `key` returns them.
TIME_NAMES = ("runtime", "duration", "time")
LONG_TIME_NAMES = (
    *("executiontime", "exectime", "processingtime", "computetime", "computationtime"),
    *("walltime", "elapsedtime", "elapsed", "estimatedtime", "expectedtime"),
    *("estimatedduration", "originalduration", "plannedduration", "originalestimate"),
)
UNIT_NAMES = ("days", "hours", "seconds", "weeks", "minutes", "hrs", "mins", "secs", "sec", "ms")
# daggen calls a node's work its `size`.
RUNTIME_NAMES = ("runtime", "duration", "cost", "weight", "time", "size", *LONG_TIME_NAMES)
SIZE_NAMES = ("size", "bytes", "data", "weight", "cost")
OUTPUT_NAMES = ("size", "bytes", "outputsize", "outputbytes", "datasize", "nbytes")

# Patterns for the attributes that list other ops, as `key` returns them.
PREDECESSORS = r"predecessors?|preds?|parents|dependenc(?:y|ies)|deps?|dependson|prerequisites?"
PREDECESSORS += r"|prereqs?|precededby|blockedby|requires|needs|after|upstream"
SUCCESSORS = r"successors?|succs?|children|followedby|downstream"

# What an attribute that goes unused may have been meant as. They are matched against `words`.
LIKE_RUNTIME = re.compile(
    rf"\b(run ?time|duration|time|latency|elapsed|effort|estimate|{'|'.join(UNIT_NAMES)})\b"
)
LIKE_MOMENT = re.compile(r"\b(start|begin|end|finish|submit|release|due|date|stamp|true)\b")
LIKE_SIZE = re.compile(
    r"\b(size|n?bytes|[kmg]i?b|comm|communication|transfer|volume|payload|traffic)\b"
    r"|^(data|output|message)$"
)
LIKE_DEPENDENCY = re.compile(
    r"\b(pred|succ|parent|child|dep\b|deps|depend|prereq|requires|needs|after|before|blocked|"
    r"blocks|upstream|downstream|inputs\b|follows|waits|vorg|arcs|connections)"
)
LIKE_MEMORY = re.compile(
    r"^(?!.*\b(bandwidth|bw|type|kind|format|layout|space|level|bound|util\w*|percent|pct|clock|"
    r"time|latency|access\w*|reads?|writes?|units?|id|address|limit)\b).*\b(max|peak|gpu|cpu)?"
    r"(memory|mem|v?ram|hbm|rss)(size|usage|bytes|[kmg]i?b)?\b"
)
LIKE_MONEY = re.compile(r"[$\u20ac\u00a3\u00a5]|\b(usd|eur|gbp|chf|dollars|euros)\b", re.IGNORECASE)

_RUNTIME_WORDS = (*TIME_NAMES, "cost", "weight")
_USUAL_KINDS = ("cpu", "gpu", "tpu", "npu")  # which may head a column of runtimes on their own
_NOT_DEVICES = (  # as in `Start time`
    *("start", "begin", "end", "finish", "submit", "release", "due", "wait", "setup", "transfer"),
    *("mem", "memory"),
    *("max", "mean", "avg", "total", "wall", "user", "run", "actual", "planned", "estimated"),
)


def fold(name: object) -> str:
    """Returns `name` without case, spaces or separators, for comparison."""
    return re.sub(r"[\s_-]+", "", str(name)).casefold()


def words(name: object) -> str:
    """Returns the words of a name in any style, in lower case with a space between them."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+|#", spaced.casefold()))


def time_unit(name: object, known: dict[str, units.Unit]) -> units.Unit | None:
    """Returns the unit in a name such as `GPU time (ms)`."""
    found = [known[word] for word in words(name).split()[1:] if word in known]
    return found[-1] if found else None


def device_of(cell: str) -> str | None:
    """Returns the device or kind in a heading such as `runtime_gpu`, `CPU time (ms)` or `gpu`."""
    words = [word for word in re.split(r"[\s_:()\[\]@]+", cell.casefold()) if word]
    words = [word for word in words if word not in (*units.TIMES, "on", "device")]
    others = [word for word in words if word not in _RUNTIME_WORDS]
    if len(others) != 1 or others[0] in _NOT_DEVICES or LIKE_MONEY.search(cell):
        return None
    return others[0] if len(words) > 1 or others[0] in _USUAL_KINDS or others[0].isdigit() else None


@functools.lru_cache(maxsize=4096)
def key(name: object) -> str:
    """Folds a name and drops its unit, as in `Runtime (ms)` or `size_in_bytes`."""
    bare = re.split(r"[(\[]", str(name))[0]
    *rest, last = words(bare).split() or [""]
    if rest and (last in units.TIMES or last in units.SIZES) and fold(bare) not in OUTPUT_NAMES:
        return "".join(rest[:-1] if rest[-1] == "in" and len(rest) > 1 else rest)
    return fold(bare)
