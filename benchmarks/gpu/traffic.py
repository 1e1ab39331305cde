"""The bytes that one launch reads and writes, as if nothing stayed in a cache."""

from benchmarks.gpu.hlo import Computation, Instruction, Program

_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_ELEMENTWISE = {"add", "subtract", "multiply", "select"}
_SMALL = 1024  # bytes; anything smaller is charged whole
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}  # which operand is the update


def moved(program: Program, within: Computation, launch: Instruction) -> int:
    if launch.kind == "fusion":
        fused = program[launch.called[0]]
        parameters = [i for i in fused.values() if i.kind == "parameter"]
        result = list(fused.values())[-1]
        return sum(_read(fused, parameter) for parameter in parameters) + _written(fused, result)
    reads = (_read_by(within, launch, within[name]) for name in set(launch.operands))
    return sum(reads) + _written(within, launch)


def _read(within: Computation, array: Instruction) -> int:
    """However many instructions of a fusion use an array, it is read once at most."""
    users = [user for user in within.values() if array.name in user.operands]
    return min(array.size, sum(_read_by(within, user, array) for user in users))


def _read_by(within: Computation, user: Instruction, array: Instruction) -> int:
    if user.kind == "bitcast":
        return _read(within, user) or array.size * (user is list(within.values())[-1])
    if user.kind in _ELEMENTWISE and user.size > _SMALL and user is not list(within.values())[-1]:
        return array.size * _read(within, user) // user.size  # a fusion computes only what is used
    if user.operands[0] == array.name and user.kind in _PARTIAL_READS:
        return user.size
    if user.operands[0] == array.name and user.kind in _IN_PLACE:
        return 0
    return array.size


def _written(within: Computation, result: Instruction) -> int:
    if result.kind in ("tuple", "bitcast"):
        return sum(_written(within, within[name]) for name in result.operands)
    if result.kind in _IN_PLACE:
        return within[result.operands[_IN_PLACE[result.kind]]].size
    return result.size
