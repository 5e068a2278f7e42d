"""What the chart and the report share."""

from jaxsched.problem.graph import OpId

OP, CRITICAL, TRANSFER, CRITICAL_TRANSFER = "#9ecae1", "#f4a259", "#6b7280", "#b4400b"


def label(op: OpId, room: float) -> str:
    """Returns as much of a name as fits in `room` characters. Its end says the most."""
    name = "".join(character if character.isprintable() else " " for character in str(op))
    if len(name) <= room:
        return name
    return f"\N{HORIZONTAL ELLIPSIS}{name[1 - int(room) :]}" if room >= 7 else ""


def transfer_opacity(count: int) -> float:
    """Fades transfers as they multiply, so that the ops stay visible."""
    return min(0.7, max(0.08, 25 / max(count, 1)))
