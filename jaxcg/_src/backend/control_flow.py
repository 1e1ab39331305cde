"""Branches and loops in the form that suits each kind of device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxcg._src.backend import scalars
from jaxcg._src.support import jax_internals, jaxprs, vectors
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn
from jaxcg._src.support.jaxprs import Rule
from jaxcg._src.support.vectors import Vector

Carry = TypeVar("Carry")
Driver = Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]
"""Something with the arguments of `lax.while_loop`."""

# An accelerator reads a loop's condition back to the host, so it does so only this often.
TRIPS_PER_CHECK = 4

# The name scopes by which `masked` tells our branches and loops from the objective's.
_MASKABLE, _BRIEF = "jaxcg_maskable", "jaxcg_brief"
_QUICK, _GENERAL = "jaxcg_quick", "jaxcg_general"


def branch(
    condition: Array,
    if_true: Callable[[Carry], Carry],
    if_false: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """A `cond` of which `masked` computes both sides."""
    with jax.named_scope(_MASKABLE):
        return lax.cond(condition, if_true, if_false, carry)


def when(condition: Array, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """A `branch` whose false side does nothing. JAX 0.10 then updates arrays in place."""
    return branch(condition, change, lambda kept: kept, carry)


def shortcut(
    applies: Array, quick: Callable[[Carry], Carry], general: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`general(carry)`, which `quick(carry)` equals where it `applies`."""
    # JAX 0.10 updates an array in place only in a `cond` whose false side leaves it alone.
    with jax.named_scope(_GENERAL):
        carry = lax.cond(~applies, general, lambda kept: kept, carry)
    with jax.named_scope(_QUICK):
        return lax.cond(applies, quick, lambda kept: kept, carry)


def repeat(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """A `while_loop` inside another that comes back to it: `masked` gives it a fixed length."""
    with jax.named_scope(_MASKABLE):
        return lax.while_loop(goes_on, body, carry)


def repeat_briefly(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """A `while_loop` that mostly ends after one trip, so that no spare trip is worth making."""
    with jax.named_scope(_BRIEF):
        return lax.while_loop(goes_on, body, carry)


def only_if(is_needed: Array, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`function(carry)`, or else `carry`. Unlike `cond`, it is skipped if no member needs it."""
    start = (is_needed, carry)
    return lax.while_loop(lambda z: z[0], lambda z: (z[0] & False, function(z[1])), start)[1]


def rarely(
    is_due: Array, change: Callable[[Vector, Carry], Carry], point: Vector, carry: Carry
) -> Carry:
    """`change(point, carry)`, `only_if` it is due, as one of a solve's brief loops."""

    def once(now: tuple[Vector, Carry]) -> tuple[Vector, Carry]:
        # If the point stayed the same, XLA would move the work on it out of the loop.
        return vectors.zeros_like(now[0]), change(*now)

    with jax.named_scope(_BRIEF):
        return only_if(is_due, once, (point, carry))[1]


def is_brief(equation: JaxprEqn) -> bool:
    return _is_in(equation, _BRIEF)


def masked(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with masks in place of each `branch` and `repeat`, on a JAX that is tested."""
    if not jax_internals.IS_TESTED:
        return jaxpr
    return jaxprs.rewrite(without_shortcuts(jaxpr), _mask)


def masked_in_loops(jaxpr: Jaxpr, is_local: bool = True) -> Jaxpr:
    """`masked`, but each `repeat` runs to its end, and a `branch` outside one is still a branch.

    So what is rare costs nothing until it is needed. Under `vmap` all would wait for the slowest.
    """
    if not jax_internals.IS_TESTED:
        return jaxpr
    largest = scalars.SMALL if is_local else 1  # only a number is never split
    return jaxprs.rewrite(without_shortcuts(jaxpr), functools.partial(_pack, largest))


def without_branches(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with a mask in place of each `branch`, and its loops as they are."""
    return jaxprs.rewrite(jaxpr, lambda equation: _mask(equation) if _is_branch(equation) else None)


def without_shortcuts(jaxpr: Jaxpr) -> Jaxpr:
    """Masks, or a `vmap`, would compute both sides of a `shortcut`."""
    return jaxprs.rewrite(jaxpr, _take_general)


def _mask(equation: JaxprEqn) -> Callable[..., Any] | None:
    if _is_branch(equation):
        return functools.partial(_both_branches, equation.params)
    if _is_repeat(equation):
        drive = lax.while_loop if is_brief(equation) else _few_trips
        return functools.partial(_packed_loop, drive, _mask, 1, equation.params)
    return None


def _pack(largest: int, equation: JaxprEqn) -> Callable[..., Any] | None:
    """Arrays of up to `largest` entries cross each of our branches and loops in a shared vector."""
    rule, parameters = functools.partial(_pack, largest), equation.params
    if _is_branch(equation):
        return functools.partial(_packed_branch, rule, largest, parameters)
    if _is_repeat(equation):
        drive = lax.while_loop if is_brief(equation) else _in_blocks
        return functools.partial(_packed_loop, drive, _mask, largest, parameters)
    if _is_loop(equation) and any(map(_is_repeat, parameters["body_jaxpr"].eqns)):
        return functools.partial(_packed_loop, lax.while_loop, rule, largest, parameters)
    return None


def _is_branch(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "cond" and _is_in(equation, _MASKABLE)


def _is_repeat(equation: JaxprEqn) -> bool:
    return _is_loop(equation) and _is_in(equation, _MASKABLE, _BRIEF)


def _is_loop(equation: JaxprEqn) -> bool:
    """Not if `vmap` has masked it already."""
    is_while = equation.primitive.name == "while"
    return is_while and not equation.params["cond_jaxpr"].out_avals[0].shape


def _is_in(equation: JaxprEqn, *scopes: str) -> bool:
    return str(equation.source_info.name_stack).endswith(scopes)


def _both_branches(parameters: dict[str, Any], index: Array, *operands: Array) -> list[Array]:
    if_false, if_true = (_call(_mask, side, *operands) for side in parameters["branches"])
    return _select(index == 1, if_true, if_false)


def _take_general(equation: JaxprEqn) -> Callable[..., Any] | None:
    if equation.primitive.name != "cond" or not _is_in(equation, _QUICK, _GENERAL):
        return None
    taken = equation.params["branches"][_is_in(equation, _GENERAL)]
    return lambda _, *operands: [result.copy() for result in jax_internals.call(taken, *operands)]


def _packed_branch(
    rule: Rule, largest: int, parameters: dict[str, Any], index: Array, *operands: Array
) -> list[Array]:
    pack, unpack = scalars.packing_for(list(operands), largest)
    ways_back = []

    def side(jaxpr: Jaxpr, packed: list[Array]) -> list[Array]:
        results = _call(rule, jaxpr, *unpack(packed))
        pack_results, unpack_results = scalars.packing_for(results, largest)
        ways_back.append(unpack_results)
        return pack_results(results)

    sides = [functools.partial(side, jaxpr) for jaxpr in parameters["branches"]]
    # Without the barrier XLA packs inside each side, and launches a kernel for every operand.
    packed = lax.switch(index, sides, lax.optimization_barrier(pack(list(operands))))
    return ways_back[0](packed)


def _packed_loop(
    drive: Driver, rule: Rule, largest: int, parameters: dict[str, Any], *operands: Array
) -> list[Array]:
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]
    carry = list(operands[second:])
    pack, unpack = scalars.packing_for(carry, largest)
    body = parameters["body_jaxpr"]
    carried = {id(v) for v in body.invars[second - first :] if scalars.can_share(v.aval, largest)}
    spared = jaxprs.rewrite(body, functools.partial(_spare_from_barrier, carried))

    def goes_on(packed: Any) -> Array:
        return _call(rule, parameters["cond_jaxpr"], *operands[:first], *unpack(packed))[0]

    def once(packed: Any) -> Any:
        return pack(_call(rule, spared, *operands[first:second], *unpack(packed)))

    return scalars.in_few_launches(unpack(drive(goes_on, once, pack(carry))), largest)


def _few_trips(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    return lax.fori_loop(
        0, TRIPS_PER_CHECK, lambda _, old: _select(goes_on(old), body(old), old), carry
    )


def _in_blocks(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    return lax.while_loop(goes_on, functools.partial(_few_trips, goes_on, body), carry)


def _spare_from_barrier(carried: set[int], equation: JaxprEqn) -> Callable[..., Any] | None:
    """A barrier has no work to do on what is carried, and would cost a launch to unpack it."""
    is_carried = [id(variable) in carried for variable in equation.invars]
    if equation.primitive.name != "optimization_barrier" or not any(is_carried):
        return None

    def barrier(*operands: Array) -> list[Array]:
        pairs = list(zip(operands, is_carried, strict=True))
        held = iter(lax.optimization_barrier([array for array, spare in pairs if not spare]))
        return [array.copy() if spare else next(held) for array, spare in pairs]

    return barrier


def _call(rule: Rule, closed: Jaxpr, *operands: Array) -> list[Array]:
    return jax_internals.call(jaxprs.rewrite(closed, rule), *operands)


def _select(condition: Array, if_true: list[Array], if_false: list[Array]) -> list[Array]:
    # Even between equals: the equation that is replaced must keep every result.
    return [lax.select(condition, *pair) for pair in zip(if_true, if_false, strict=True)]
