"""The preconditioner of the iterative solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.algorithm.box import without
from jaxcg._src.algorithm.memory import times
from jaxcg._src.derivatives import reals
from jaxcg._src.derivatives.hessian.surface import Map, Surface
from jaxcg._src.derivatives.reals import Reals
from jaxcg._src.support import vectors

SCALING_ROUNDS = 5
PROBES = 6
# So few probes know a variable's scale only to within this factor.
SCALING_NOISE = 2.5
# How many times as much the solve's factor counts as the diagonal.
FACTOR_WEIGHT = 10


class Preconditioner(NamedTuple):
    apply: Map
    is_idle: list[Array]
    """The variables whose row of the Hessian is zero."""
    units: Reals | None
    """The move in each variable along which the curvature is about 1, if that was measured."""
    has_factor: Array | bool = False


def choose(product: Map, surface: Surface) -> Preconditioner:
    """The user's, or a diagonal one, with the solve's factor added if there is one.

    The factor never stands alone. It knows only the directions that the solve needed, which after
    a warm start are none, and an error in a variable that it underrates would go unseen.
    """
    base = _base(product, surface)
    if surface.factor is None:
        return base
    factor, is_idle = surface.factor.astype(surface.like.dtype), base.is_idle

    def project(v: Reals) -> Array:
        return times(factor, vectors.flatten(without(is_idle, v), factor.dtype))

    def spread(coordinates: Array) -> Reals:
        return without(is_idle, vectors.unflatten(times(factor, coordinates, axis=0), surface.x))

    # Scaled by its larger curvatures, so that a factor in the wrong units cannot swamp the rest.
    (noise,) = reals.noise([vectors.flatten(surface.x, factor.dtype)], 0)
    image = project(product(spread(noise)))
    weight = FACTOR_WEIGHT * jnp.sum(noise * image) / jnp.sum(image * image)
    has_factor = (weight > 0) & (weight < jnp.inf)

    def apply(v: Reals) -> Reals:
        plain = base.apply(v)
        return vectors.select(has_factor, vectors.move(plain, weight, spread(project(v))), plain)

    return base._replace(apply=apply, has_factor=has_factor)


def _base(product: Map, surface: Surface) -> Preconditioner:
    """The user's, or a diagonal one that gives the Hessian's rows one size.

    Random products measure the rows. Variables whose scales they cannot tell apart get the same
    one, which spoils no good spectrum.
    """
    zeros, like = vectors.zeros_like(surface.x), surface.like

    def rescale(index: Array, carry: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
        logs = carry[0]
        scales = list(map(jnp.exp, logs))

        def probe(number: Array, rows: Reals) -> Reals:
            noise = reals.noise(zeros, index * PROBES + number)
            image = product(jax.tree.map(jnp.multiply, scales, noise))
            return jax.tree.map(lambda r, s, v: r + jnp.abs(s * v) / PROBES, rows, scales, image)

        rows = lax.fori_loop(0, PROBES, probe, zeros)
        return jax.tree.map(lambda v, r: v - jnp.log(jnp.where(r > 0, r, 1)) / 2, logs, rows), rows

    given = surface.preconditioner
    logs, rows = lax.fori_loop(0, 1 if given else SCALING_ROUNDS, rescale, (zeros, zeros))
    is_idle = [row == 0 for row in rows]
    if given:
        return Preconditioner(lambda v: without(is_idle, given(v)), is_idle, None)
    used = [(row > 0).astype(row.dtype) for row in rows]
    count = vectors.total(list(map(jnp.sum, used)), like)
    typical = vectors.dot(logs, used, like) / jnp.maximum(count, 1)
    doubt = jnp.log(SCALING_NOISE).astype(like.dtype)
    weights = [jnp.exp(2 * (log - jnp.clip(log - typical, -doubt, doubt))) for log in logs]
    units = list(map(jnp.sqrt, weights))
    return Preconditioner(lambda v: jax.tree.map(jnp.multiply, weights, v), is_idle, units)
