"""Reading the text of an optimised XLA program."""

import math
import re
from typing import NamedTuple

_HEADING = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+?(\d+)\w*)\[([\d,]*)\]")
_CALLED = re.compile(
    r"(?:calls|to_apply|condition|body|\w+_computation)=(%[\w.-]+)|branch_computations=\{(.*?)\}"
)
_NAME = re.compile(r"%([\w.-]+)")
ENTRY = "ENTRY"


class Instruction(NamedTuple):
    name: str
    kind: str
    size: int  # of the result, in bytes
    operands: list[str]  # for a parameter, its number
    attributes: str

    @property
    def called(self) -> list[str]:
        return _NAME.findall(" ".join(map(" ".join, _CALLED.findall(self.attributes))))

    @property
    def trips(self) -> int | None:
        """A loop's length, if the compiler knows it."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None


Computation = dict[str, Instruction]  # by name, in order, so the result comes last
Program = dict[str, Computation]


def parse(text: str) -> Program:
    program: Program = {}
    for line in text.splitlines():
        if heading := _HEADING.match(line):
            computation = program[ENTRY if heading[1] else heading[2]] = {}
        elif found := _INSTRUCTION.match(line):
            name, shape, kind, inside, attributes = found.groups("")
            operands = [inside] if kind == "parameter" else _NAME.findall(inside)
            computation[name] = Instruction(name, kind, _size(shape), operands, attributes)
    return program


def _size(shape: str) -> int:
    return sum(
        math.ceil(int(bits or 8) / 8) * math.prod(int(n) for n in axes.split(",") if n)
        for _, bits, axes in _ARRAY.findall(shape)
    )
