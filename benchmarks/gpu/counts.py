"""What a compiled loop costs for each evaluation of the objective that it holds.

A loop of known length counts that many times, and any other inner loop once. The host must read
a value back to take a branch, and to test a loop whose length is unknown. A loop's body is taken
to hold one evaluation at most, so an unrolled loop would be overcharged.
"""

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


Pick = Callable[..., Cost]  # `min` or `max`: which branch to take


def per_evaluation(program: Program) -> list[tuple[Cost, Cost]]:
    """For each outermost loop that evaluates: by its cheapest branches, and by its dearest."""
    found = []
    for loop in _outermost(program, ENTRY):
        low, high = (_trip(program, loop, pick) for pick in (min, max))
        if low.evaluations:
            found.append((low.times(1 / low.evaluations), high.times(1 / high.evaluations)))
    return found


def _outermost(program: Program, name: str) -> Iterator[Instruction]:
    for instruction in program[name].values():
        if instruction.kind == "while":
            yield instruction
        elif instruction.kind in _CONTROL:
            for called in instruction.called:
                yield from _outermost(program, called)


def _trip(program: Program, loop: Instruction, pick: Pick) -> Cost:
    test, body = (_computation(program, name, pick) for name in loop.called)
    return body if loop.trips is not None else _total([test, body, Cost(reads=1)])


def _computation(program: Program, name: str, pick: Pick) -> Cost:
    instructions = [i for i in program[name].values() if i.kind not in _FREE]
    launches = [i for i in instructions if i.kind not in _CONTROL]
    moved = sum(traffic.moved(program, program[name], launch) for launch in launches)
    inner = [_control(program, i, pick) for i in instructions if i.kind in _CONTROL]
    cost = _total([Cost(len(launches), moved), *inner])
    # Part of the objective can be hoisted out of the loop that evaluates it.
    evaluates = not cost.evaluations and any(_marked(program, launch) for launch in launches)
    return cost._replace(evaluations=1) if evaluates else cost


def _control(program: Program, instruction: Instruction, pick: Pick) -> Cost:
    if instruction.kind == "while" and instruction.trips is not None:
        return _trip(program, instruction, pick).times(instruction.trips)
    if instruction.kind == "while":
        last_test = _computation(program, instruction.called[0], pick)
        return _total([_trip(program, instruction, pick), last_test, Cost(reads=1)])
    branches = [_computation(program, name, pick) for name in instruction.called]
    taken = pick([branch for branch in branches if branch.evaluations] or branches)
    return _total([taken, Cost(reads=int(instruction.kind == "conditional"))])


def _marked(program: Program, launch: Instruction) -> bool:
    fused = (i for name in launch.called for i in program[name].values())
    # XLA shares one constant among all that use its value, whichever scope it came from.
    named = (i for i in (launch, *fused) if i.kind not in ("constant", "broadcast"))
    return any(MARK in instruction.attributes for instruction in named)
