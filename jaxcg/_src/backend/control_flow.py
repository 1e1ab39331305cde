"""Branches and loops in the form that suits each kind of device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array, lax

from jaxcg._src.backend import single_kernel
from jaxcg._src.support import vectors

Carry = TypeVar("Carry")

# An accelerator reads a loop's condition back to the host, so it does so only this often.
TRIPS_PER_CHECK = 4


class ControlFlow(NamedTuple):
    """Real branches, or masks: both sides are computed, and a loop may run on past its end."""

    is_masked: bool

    def branch(
        self, condition: Array, if_true: Callable[[Carry], Carry], if_false: Any, carry: Carry
    ) -> Carry:
        if self.is_masked:
            return vectors.select(condition, if_true(carry), if_false(carry))
        return lax.cond(condition, if_true, if_false, carry)

    def repeat(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """A masked `body` must leave a finished `carry` as it is."""

        def several(carry: Carry) -> Carry:
            return lax.fori_loop(0, TRIPS_PER_CHECK, lambda _, carry: body(carry), carry)

        return lax.while_loop(goes_on, several if self.is_masked else body, carry)

    def unless_finished(self, goes_on: Array, new: Carry, old: Carry) -> Carry:
        return vectors.select(goes_on, new, old) if self.is_masked else new


BRANCHING = ControlFlow(is_masked=False)
MASKED = ControlFlow(is_masked=True)


def on_any_device(program: Callable[..., Any], *operands: Any, has_effects: bool) -> Any:
    """`program(flow, *operands)`. The choice is made on lowering, so an export is right too."""
    # Effects would show the spare work of masks.
    on_accelerator = BRANCHING if has_effects else MASKED
    return lax.platform_dependent(
        *operands,
        cpu=functools.partial(single_kernel.as_one_kernel, functools.partial(program, BRANCHING)),
        default=functools.partial(program, on_accelerator),
    )
