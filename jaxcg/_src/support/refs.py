"""Make a traced function that reads JAX's mutable arrays into a pure one."""

from typing import Any

import jax

from jaxcg._src.support import jaxprs
from jaxcg._src.support.jax_internals import Jaxpr, eval_jaxpr


def is_written(consts: list[Any], jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` writes to a ref among its `consts`."""
    effects = {type(effect).__name__ for effect in jaxpr.effects}
    return any(map(_is_ref, consts)) and bool(effects & {"WriteEffect", "AccumEffect"})


def read_now(consts: list[Any], jaxpr: Jaxpr, *operands: Any) -> tuple[list[Any], Jaxpr]:
    """The same function of `operands`, with the refs' present values in place of the refs."""
    if not any(map(_is_ref, consts)):
        return consts, jaxpr
    values = [const[...] if _is_ref(const) else const for const in consts]

    def pure(*operands: Any) -> list[Any]:
        own = [jax.new_ref(v) if _is_ref(c) else v for c, v in zip(consts, values, strict=True)]
        return eval_jaxpr(jaxpr, own, *jax.tree.leaves(operands))

    return jaxprs.trace(pure, *operands)[:2]


def _is_ref(const: Any) -> bool:
    return isinstance(jax.typeof(const), jax.ref.AbstractRef)
