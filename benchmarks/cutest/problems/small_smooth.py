"""Problems in a handful of variables, given by a formula."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


@register
def aircrftb(n: int) -> Problem:
    """The equilibrium of an aircraft, with its three controls set free."""

    def fun(x: jax.Array) -> jax.Array:
        p, q, r, attack, slip, elevator, aileron, rudder = x
        roll = -3.933 * p + 0.107 * q + 0.126 * r - 9.99 * slip - 45.83 * aileron - 7.64 * rudder
        roll += -0.727 * q * r + (8.39 * r - 684.4 * slip + 63.5 * q) * attack
        pitch = -0.987 * q - 22.95 * attack - 28.37 * elevator + (0.949 * r + 0.173 * slip) * p
        yaw = 0.002 * p - 0.235 * r + 5.67 * slip - 0.921 * aileron - 6.51 * rudder
        yaw += -0.716 * p * q + (1.132 * q - 1.578 * p) * attack
        lift = q - attack - 1.168 * elevator - p * slip
        side = -r - 0.196 * slip - 0.0071 * aileron + p * attack
        return roll**2 + pitch**2 + yaw**2 + lift**2 + side**2

    return Problem(fun, np.array([0, 0, 0, 0, 0, -0.05, 0.1, 0]))


@register
def allinitu(n: int) -> Problem:
    """A mixture of squares, products and sines."""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = x
        plain = c + d - 4 + a**2 + b**2 + (c + d) ** 2 + 2 * jnp.sin(c) ** 2 + (a * b) ** 2
        wave = jnp.sin(d) ** 2
        squared = (d - 1) ** 2 + b**4 + (c**2 + (a + d) ** 2) ** 2 + wave**2
        return plain + squared + (a - 4 + wave + (b * c) ** 2) ** 2

    return Problem(fun, np.zeros(4))


@register
def allinit(n: int) -> Problem:
    """Without its bounds this is ALLINITU."""
    return allinitu(n)


@register
def beale(n: int) -> Problem:
    """Beale's function."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        return (
            (a * (1 - b) - 1.5) ** 2 + (a * (1 - b**2) - 2.25) ** 2 + (a * (1 - b**3) - 2.625) ** 2
        )

    return Problem(fun, np.ones(2))


@register
def brkmcc(n: int) -> Problem:
    """The Bracken-McCormick function, which has a pole along an ellipse."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        pole = 0.04 / (1 - 0.25 * a**2 - b**2)
        return (a - 2) ** 2 + (b - 1) ** 2 + pole + 5 * (a - 2 * b + 1) ** 2

    return Problem(fun, np.full(2, 2.0))


@register
def cliff(n: int) -> Problem:
    """A gentle slope that ends at an exponential wall."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        return (0.01 * a - 0.03) ** 2 - a + b + jnp.exp(20 * (a - b))

    return Problem(fun, np.array([0.0, -1.0]))


@register
def cube(n: int) -> Problem:
    """Rosenbrock's function with a cubic valley."""
    return Problem(lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 3) ** 2, np.array([-1.2, 1]))


@register
def cubene(n: int) -> Problem:
    """As a sum of squares these equations are CUBE."""
    return cube(n)


@register
def denschna(n: int) -> Problem:
    """Dennis and Schnabel's example A."""
    return Problem(lambda x: x[0] ** 4 + (x[0] + x[1]) ** 2 + jnp.expm1(x[1]) ** 2, np.ones(2))


@register
def denschnb(n: int) -> Problem:
    """Dennis and Schnabel's example B."""
    return Problem(lambda x: (x[0] - 2) ** 2 * (1 + x[1] ** 2) + (x[1] + 1) ** 2, np.ones(2))


@register
def denschnc(n: int) -> Problem:
    """Dennis and Schnabel's example C."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        return (a**2 + b**2 - 2) ** 2 + (jnp.exp(a - 1) + b**3 - 2) ** 2

    return Problem(fun, np.array([2.0, 3.0]))


@register
def denschnf(n: int) -> Problem:
    """Dennis and Schnabel's example F."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        return (2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2

    return Problem(fun, np.array([2.0, 0.0]))


@register
def djtl(n: int) -> Problem:
    """A cubic with eight shifted log barriers, each a steep quadratic outside its domain."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        u, v = (a - 5) ** 2 + (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2
        slack = jnp.stack([200 - u, u - 100, v, 82.81 - v, 100 - a, a - 13, 100 - b, b])
        inside = slack > -1
        barrier = jnp.where(inside, -jnp.log1p(jnp.where(inside, slack, 0)), 1e10 * slack**2)
        return (a - 10) ** 3 + (b - 20) ** 3 + jnp.sum(barrier)

    return Problem(fun, np.array([15.0, 6.0]))


@register
def engval2(n: int) -> Problem:
    """Engvall's five residuals in three variables."""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c = x
        spheres = (a**2 + b**2 + c**2 - 1) ** 2 + (a**2 + b**2 + (c - 2) ** 2 - 1) ** 2
        planes = (a + b + c - 1) ** 2 + (a + b - c + 1) ** 2
        return spheres + planes + (a**3 + 3 * b**2 + (5 * c - a + 1) ** 2 - 36) ** 2

    return Problem(fun, np.array([1.0, 2.0, 0.0]))


@register
def hairy(n: int) -> Problem:
    """Two smoothed creases under a fur of small bumps."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x
        fur = (jnp.sin(7 * a) * jnp.cos(7 * b)) ** 2
        return 30 * fur + 100 * (jnp.sqrt(0.01 + (a - b) ** 2) + jnp.sqrt(0.01 + a**2))

    return Problem(fun, np.array([-5.0, -7.0]))
