"""Writes HTML and SVG, in which a user's text stays text."""

import html
import math


class Markup(str):
    """Text that is already HTML. All other text is escaped."""


def ticks(low: float, high: float, most: int) -> list[float]:
    """Returns the multiples of 1, 2 or 5 times a power of ten that lie in a range."""
    least = (high - low) / most
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def figure(value: float | None) -> str:
    """Returns a number to six digits, or a dash."""
    return "\N{EN DASH}" if value is None else f"{value:.6g}"


def label(content: str, x: float, y: float, anchor: str = "middle") -> Markup:
    """Returns text for an SVG."""
    return tag("text", content, x=x, y=y, text_anchor=anchor)


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """Returns an element. An underscore in an attribute's name stands for a hyphen."""
    opening = name
    for key, value in attributes.items():
        shown = f"{value:.2f}" if isinstance(value, float) else str(value)
        opening += f' {key.strip("_").replace("_", "-")}="{html.escape(shown)}"'
    content = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    return Markup(f"<{opening}>{content}</{name}>")
