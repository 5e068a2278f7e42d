"""Reads loops, lookups, launches, bytes and cycle estimates from a compiled program's text."""

import dataclasses
import math
import re
from collections.abc import Iterator

_HEADER = re.compile(r"^(?:ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?[\]})]) ([a-z][a-z-]*)\((.*)$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": 2}  # these write only that, in place
_CALLEES = re.compile(r"\b(?:calls|body|to_apply|\w+_computations?)=(\{[^}]*\}|%[\w.-]+)")
_NAME = re.compile(r"%([\w.-]+)")
_CYCLES = re.compile(r'"estimated_cycles":"(\d+)"')
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
# These launch nothing on a GPU.
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "opt-barrier",
}
_CONTAINERS = {"entry", "while", "call", "conditional"}


@dataclasses.dataclass(frozen=True)
class Instruction:
    """One instruction, with everything that it calls."""

    opcode: str
    cycles: int = 0  # the compiler's estimate, where it gives one
    turns: int | None = 1  # of a loop, or None if its length is not known
    body: tuple["Instruction", ...] = ()
    written: int = 0  # the bytes of its result, or of the part of it that it updates

    def walk(self) -> Iterator["Instruction"]:
        """Yields all the instructions inside, at any depth."""
        for inner in self.body:
            yield inner
            yield from inner.walk()

    def count(self, *opcodes: str) -> int:
        """Returns how many instructions inside have one of `opcodes`."""
        return sum(inner.opcode in opcodes for inner in self.walk())

    @property
    def loops(self) -> list["Instruction"]:
        """The loops inside."""
        return [inner for inner in self.walk() if inner.opcode == "while"]

    @property
    def cycles_per_turn(self) -> int:
        """The estimate for the body. A branch counts all its arms."""
        return sum(inner.total_cycles for inner in self.body)

    @property
    def total_cycles(self) -> int:
        """The estimate for all turns. A loop of unknown length counts as one."""
        return self.cycles or (self.turns or 1) * self.cycles_per_turn

    @property
    def launches_per_turn(self) -> int:
        """The kernels and copies in the body."""
        return sum(inner.launches for inner in self.body)

    @property
    def bytes_per_turn(self) -> int:
        """What the kernels and copies in the body write, if it has no loop."""
        return sum(inner.written for inner in self.body if inner.launches)

    @property
    def launches(self) -> int:
        """The kernels and copies of all turns. A GPU skips the condition of a counted loop."""
        if self.opcode in _CONTAINERS:
            return (self.turns or 1) * self.launches_per_turn
        return int(self.opcode not in _FREE and not self.opcode.endswith("-done"))


def parse(text: str) -> Instruction:
    """Returns the entry computation of `compiled.as_text()`."""
    computations: dict[str, list[tuple[str, ...]]] = {}
    entry = ""
    for line in text.splitlines():
        if header := _HEADER.match(line):
            lines = computations[header[1]] = []
            entry = header[1] if line.startswith("ENTRY") else entry
        elif instruction := _INSTRUCTION.match(line):
            lines.append(instruction.groups())

    def body(name: str) -> tuple[Instruction, ...]:
        shapes = {label: shape for label, shape, _, _ in computations[name]}
        return tuple(build(shapes, *line[1:]) for line in computations[name])

    def build(shapes: dict[str, str], shape: str, opcode: str, rest: str) -> Instruction:
        callees = _NAME.findall(" ".join(_CALLEES.findall(rest)))
        condition = re.search(r"condition=%([\w.-]+)", rest)
        turns = _turns(computations[condition[1]]) if condition else 1
        inside = tuple(inner for name in callees for inner in body(name))
        if opcode in _UPDATE_OPERAND:
            shape = shapes[_NAME.findall(rest)[_UPDATE_OPERAND[opcode]]]
        if "__cublas" in rest:  # it also returns its scratch space
            shape = shape.partition("s8[")[0]
        updates = [inner.written for inner in inside if inner.opcode in _UPDATE_OPERAND]
        return Instruction(
            opcode,
            cycles=sum(map(int, _CYCLES.findall(rest))),
            turns=int(known[1]) if (known := _TRIP_COUNT.search(rest)) else turns,
            body=inside,
            written=sum(updates) or _bytes(shape),
        )

    return Instruction("entry", body=body(entry))


def _bytes(shape: str) -> int:
    arrays = _ARRAY.findall(shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in arrays
    )


def _turns(condition: list[tuple[str, ...]]) -> int | None:
    """A loop of known length is one whose condition holds its counter below a constant."""
    constants = [rest.partition(")")[0] for _, _, opcode, rest in condition if opcode == "constant"]
    return int(constants[0]) if len(constants) == 1 and constants[0].isdigit() else None
