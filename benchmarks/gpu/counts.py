"""What a compiled loop costs for each evaluation of the objective that it holds.

A loop of known length counts that many times. The innermost loop of unknown length that evaluates
runs until it has made the evaluations that are wanted of it, and any other loop runs once. Masked
trips beyond those are paid for, but count as no evaluation. The host must read a value back to
take a branch, and to test a loop whose length is unknown. A loop's body is taken to hold one
evaluation at most, so an unrolled loop would be overcharged.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from benchmarks.gpu import traffic
from benchmarks.gpu.hlo import ENTRY, Instruction, Program

MARK = "the_objective"  # the name scope by which the objective's instructions are known
_CONTROL = {"while", "conditional", "call"}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "copy-done", "async-done"}


class Cost(NamedTuple):
    launches: float = 0
    moved: float = 0  # bytes
    reads: float = 0
    evaluations: float = 0

    def times(self, factor: float) -> "Cost":
        return Cost(*(factor * part for part in self))


def _total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


class Path(NamedTuple):
    """What to suppose where the program's text does not tell."""

    pick: Callable[..., Cost]  # `min` or `max`: which branch to take
    wanted: int | None = None  # evaluations of an inner loop; None for all that one round makes


ANY_BRANCH = (Path(min), Path(max))


def per_evaluation(program: Program, paths: tuple[Path, ...] = ANY_BRANCH) -> list[list[Cost]]:
    """For each outermost loop that evaluates, the cost along each path."""
    loops = ([_trip(program, loop, path) for path in paths] for loop in _outermost(program, ENTRY))
    return [[c.times(1 / c.evaluations) for c in costs] for costs in loops if costs[0].evaluations]


def _outermost(program: Program, name: str) -> Iterator[Instruction]:
    for instruction in program[name].values():
        if instruction.kind == "while":
            yield instruction
        elif instruction.kind in _CONTROL:
            for called in instruction.called:
                yield from _outermost(program, called)


def _trip(program: Program, loop: Instruction, path: Path) -> Cost:
    test, body = (_computation(program, name, path) for name in loop.called)
    return body if loop.trips is not None else _total([test, body, Cost(reads=1)])


def _computation(program: Program, name: str, path: Path) -> Cost:
    instructions = [i for i in program[name].values() if i.kind not in _FREE]
    launches = [i for i in instructions if i.kind not in _CONTROL]
    moved = sum(traffic.moved(program, program[name], launch) for launch in launches)
    inner = [_control(program, i, path) for i in instructions if i.kind in _CONTROL]
    cost = _total([Cost(len(launches), moved), *inner])
    # Part of the objective can be hoisted out of the loop that evaluates it.
    evaluates = not cost.evaluations and any(_marked(program, launch) for launch in launches)
    return cost._replace(evaluations=1) if evaluates else cost


def _control(program: Program, instruction: Instruction, path: Path) -> Cost:
    if instruction.kind == "while" and instruction.trips is not None:
        return _trip(program, instruction, path).times(instruction.trips)
    if instruction.kind == "while":
        last_test = _computation(program, instruction.called[0], path)
        return _total([_inner_loop(program, instruction, path), last_test, Cost(reads=1)])
    branches = [_computation(program, name, path) for name in instruction.called]
    taken = path.pick([branch for branch in branches if branch.evaluations] or branches)
    return _total([taken, Cost(reads=int(instruction.kind == "conditional"))])


def _inner_loop(program: Program, loop: Instruction, path: Path) -> Cost:
    once = _trip(program, loop, path)
    if path.wanted is None or not once.evaluations:
        return once
    # Around a loop that has made them already, this is one round.
    return once.times(math.ceil(path.wanted / once.evaluations))._replace(evaluations=path.wanted)


def _marked(program: Program, launch: Instruction) -> bool:
    fused = (i for name in launch.called for i in program[name].values())
    # XLA shares one constant among all that use its value, whichever scope it came from.
    named = (i for i in (launch, *fused) if i.kind not in ("constant", "broadcast"))
    return any(MARK in instruction.attributes for instruction in named)
