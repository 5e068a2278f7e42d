"""One pass over a DOT file's tokens, for what Graphviz would do too late or not at all.

It counts ops and edges before any is made, since `{a b c} -> {d e f}` multiplies. It cuts long
chains, which overflow Graphviz's parser. And it finds text after the graph, which would be dropped.
"""

import dataclasses
import re
from collections.abc import Iterator

from jaxsched.utils import limits
from jaxsched.utils.errors import InputError

_TOKENS = re.compile(
    r"(?P<comment>//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z))|(?P<arrow>->|--)"
    r'|(?P<name>"(?:[^"\\]++|\\.)*+"?|<(?:[^<>]++|<[^<>]*+>)*+>|-?[\w.\x80-\U0010ffff]++)|\S',
    re.S,
)
_KEYWORDS = ("graph", "node", "edge", "digraph", "strict", "subgraph")
_SETTING = re.compile(r"\s*=")  # after the name of a graph's attribute
_LONGEST_CHAIN = 500


@dataclasses.dataclass
class _Block:
    """A pair of braces, and the statement that is being read inside them."""

    members: set[str]
    tails: int = 0  # ops before the last arrow
    heads: int = 0  # ops since then
    operand: int = 0  # where those start
    arrows: int = 0
    cuts: list[tuple[int, int]] = dataclasses.field(default_factory=list)  # operands to repeat
    attributes: str = ""


class _Scanner:
    def __init__(self, text: str) -> None:
        self._text, self._blocks = text, [_Block(set())]
        self._subgraphs: dict[str, set[str]] = {}
        self._ops: set[str] = set()
        self._edges = 0
        self.edits: list[tuple[int, int, str]] = []  # start, end and replacement

    def scan(self) -> None:
        tokens = self._tokens()
        before, opening = "", None  # the last token, and `subgraph NAME` while it is being read
        for token in tokens:
            word, block = token[0], self._blocks[-1]
            if word == "[":
                block.attributes += self._skip_attributes(token, tokens)
            elif word == "{":
                self._open(token, before, opening)
                opening = None
            elif word == "}" and self._close():
                break
            elif token["arrow"]:
                self._arrow(token.start())
            elif word.lower() == "subgraph":
                self._begin_operand(token.start(), before)
                opening = ""
            elif token["name"] and opening is not None:
                opening = word.strip('"')
            elif token["name"] and len(self._blocks) > 1 and before not in (":", "+", "="):
                self._name(token, before)
            before = word
        for token in (token for token in tokens if token[0] != ";"):
            line = self._text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {line}: more follows the end of the graph")

    def _tokens(self) -> Iterator[re.Match[str]]:
        """Leaves out comments, and notes any `charset`, since the text is already decoded."""
        last = ("", "")
        for token in _TOKENS.finditer(self._text):
            if not token["comment"]:
                if last[1] == "=" and last[0].strip('"') == "charset":
                    self.edits.append((*token.span(), "utf8"))
                last = last[1], token[0]
                yield token

    def _skip_attributes(self, opening: re.Match[str], tokens: Iterator[re.Match[str]]) -> str:
        closing = next((token for token in tokens if token[0] == "]"), opening)
        return self._text[opening.start() : closing.end()]

    def _name(self, token: re.Match[str], before: str) -> None:
        self._begin_operand(token.start(), before)
        is_setting = _SETTING.match(self._text, token.end())
        if token[0].lower() not in _KEYWORDS and not is_setting:
            name = token[0].strip('"')
            self._blocks[-1].members.add(name)
            self._ops.add(name)
            self._add_heads(1)

    def _begin_operand(self, start: int, before: str) -> None:
        block = self._blocks[-1]
        if before not in ("->", "--", ","):
            self._end_statement()
        if before != ",":
            block.operand = start

    def _add_heads(self, count: int) -> None:
        block = self._blocks[-1]
        block.heads += count
        self._edges += block.tails * count
        limits.check_graph_size(len(self._ops), self._edges)

    def _arrow(self, start: int) -> None:
        block = self._blocks[-1]
        block.tails, block.heads, block.arrows = block.heads, 0, block.arrows + 1
        if block.arrows % _LONGEST_CHAIN == 0:
            block.cuts.append((block.operand, start))

    def _end_statement(self) -> None:
        block = self._blocks[-1]
        for start, end in block.cuts:  # on one line, so that Graphviz's line numbers hold
            repeat = _TOKENS.finditer(f"{block.attributes};{self._text[start:end]}")
            self.edits.append((end, end, " ".join(t[0] for t in repeat if not t["comment"])))
        block.tails, block.heads, block.arrows, block.cuts, block.attributes = 0, 0, 0, [], ""

    def _open(self, token: re.Match[str], before: str, name: str | None) -> None:
        if name is None:
            self._begin_operand(token.start(), before)
        self._blocks.append(_Block(self._subgraphs.setdefault(name, set()) if name else set()))
        limits.check_depth(len(self._blocks) - 1)

    def _close(self) -> bool:
        """Returns whether that was the end of the graph."""
        self._end_statement()
        if len(self._blocks) <= 2:
            return True
        members = self._blocks.pop().members
        self._blocks[-1].members |= members
        self._add_heads(len(members))
        return False


def prepared(text: str) -> str:
    """Returns the same graph in a form that Graphviz can read, unless it is past a limit."""
    scanner, pieces, position = _Scanner(text), [], 0
    scanner.scan()
    for start, end, replacement in sorted(scanner.edits):
        pieces += [text[position:start], replacement]
        position = end
    return "".join([*pieces, text[position:]])
