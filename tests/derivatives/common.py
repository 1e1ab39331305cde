"""How these tests solve and differentiate, at the least cost in compiling."""

import jax

import jaxcg
from jaxcg._src.derivatives.hessian.surface import Surface


def solve(fun, x0, *args, **options):
    # Without memory the loop compiles fastest, and derivatives do not depend on the method.
    return jaxcg.minimize(fun, x0, args, **{"method": "hz", **options})


def in_both_modes(function, *inputs):
    """The output, and its Jacobian by forward and by reverse mode, from a single solve."""

    def both(*inputs):
        output, push = jax.linearize(function, *inputs)
        return output, jax.jacfwd(push, argnums)(*inputs), jax.jacrev(push, argnums)(*inputs)

    argnums = tuple(range(len(inputs))) if len(inputs) > 1 else 0
    return jax.jit(both)(*inputs)


def quotient(z, matrix):
    return (z.conj() @ matrix @ z).real / (z.conj() @ z).real


def surface_of(fun, x):
    def gradient(reals):
        return [jax.grad(fun)(reals[0])]

    return Surface([x], lambda y: jax.linearize(gradient, y), None, 2.0**-52, fun(x))
