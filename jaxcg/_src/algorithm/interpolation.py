"""Where the minimum along a line is likely to be, judging by two trials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Trial(NamedTuple):
    """The objective and its derivative at one step along a line."""

    step: Array
    value: Array
    slope: Array


def minimiser(near: Trial, far: Trial, noise: Array) -> Array:
    """The model's minimiser as a fraction: 0 is `near`, which slopes down, and 1 is `far`.

    The result is not a positive finite number if the model has no minimum ahead. Only ratios
    enter, so the units of x and f do not matter and nothing overflows.
    """
    descent = -near.slope * (far.step - near.step)
    # On t in [0, 1] the scaled line starts as -t. At t = 1 it lies `excess` above that tangent,
    # and its slope has grown by `bend`.
    excess = (far.value - near.value) / descent + 1
    bend = 1 - far.slope / near.slope

    square, cube = 3 * excess - bend, bend - 2 * excess
    cubic = 1 / (square + jnp.sqrt(square * square + 3 * cube))
    # A cubic cannot follow a wall that rises faster than t^3; -t + c t^p can.
    wall = jnp.exp(-jnp.log(bend) * excess / (bend - excess))
    is_wall = (square < 0) & (excess > 0) & (bend > 1)
    # Where values add nothing to the slopes but their rounding, use the secant.
    is_parabola = jnp.abs(cube) * descent <= 2 * noise
    return jnp.where(is_parabola, 1 / bend, jnp.where(is_wall, wall, cubic))
