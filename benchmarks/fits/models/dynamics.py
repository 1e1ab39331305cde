"""Differential equations fitted to data, by a solver and by a physics-informed network."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from benchmarks.fits.data import numbers, table
from benchmarks.fits.models.model import Model


def integrate(slope: Callable[[Array], Array], start: Array, times: Array, steps: int) -> Array:
    """The state at each time, by `steps` classical Runge-Kutta steps from one to the next."""

    def step(y: Array, h: Array) -> tuple[Array, Array]:
        a = slope(y)
        b = slope(y + h / 2 * a)
        c = slope(y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))
        return y, y

    _, path = jax.lax.scan(step, start, jnp.repeat(jnp.diff(times) / steps, steps))
    return jnp.concatenate([start[None], path[steps - 1 :: steps]])


def ode_theophylline() -> Model:
    """A dose is absorbed, then eliminated: the logarithms of two rates and of a volume."""

    def loss(x: Array, dose: Array, times: Array, seen: Array) -> Array:
        absorption, elimination, volume = jnp.exp(x)

        def slope(y: Array) -> Array:
            return jnp.stack([-absorption * y[0], absorption * y[0] - elimination * y[1]])

        path = integrate(slope, jnp.stack([dose, 0 * dose]), times, steps=16)
        return jnp.sum((path[:, 1] / volume - seen) ** 2)

    frame = table("datasets", "Theoph").query("Subject == 1")
    args = np.array(frame.Dose.iloc[0]), numbers(frame.Time), numbers(frame.conc)
    return loss, np.log([1.0, 0.1, 1.0]), args


def ode_cholera() -> Model:
    """The SIR epidemic, with Poisson deaths in proportion to those infected, and a background."""

    def loss(x: Array, days: Array, deaths: Array) -> Array:
        log_contact, log_recovery, log_infected, log_scale, log_background = x

        def slope(logs: Array) -> Array:
            susceptible, infected = jnp.exp(logs + log_contact)
            return jnp.stack([-infected, susceptible - jnp.exp(log_recovery)])

        path = integrate(slope, jnp.stack([0, log_infected]), days, steps=4)
        eta = jnp.logaddexp(path[:, 1] + log_scale, log_background)
        return jnp.sum(jnp.exp(eta) - deaths * eta + gammaln(deaths + 1))

    deaths = numbers(table("HistData", "Snow.dates").deaths)[9:]  # from 28 August
    days = np.arange(len(deaths), dtype=float)
    return loss, np.log([1.0, 0.5, 1e-2, deaths.sum(), 1.0]), (days, deaths)


def pinn_census() -> Model:
    """A tanh network for the logarithm of a population, held to logistic growth at 50 times.

    The last two unknowns are the growth rate and the logarithm of the capacity. Without the decay
    of its weights a network has no finite minimum.
    """
    width = 4

    def loss(x: Array, times: Array, people: Array, grid: Array) -> Array:
        (inner, shift, outer), (bias, rate, capacity) = x[:-3].reshape(3, width), x[-3:]

        def network(time: Array) -> Array:
            return outer @ jnp.tanh(inner * time + shift) + bias

        level, growth = jax.vmap(jax.value_and_grad(network))(grid)
        physics = growth - rate * (1 - jnp.exp(level - capacity))
        misfit = jax.vmap(network)(times) - jnp.log(people)
        return jnp.sum(misfit**2) + jnp.sum(physics**2) + 1e-2 * jnp.sum(x[:-3] ** 2)

    frame = table("datasets", "uspop")
    centuries, people = (numbers(frame.time) - 1880) / 100, numbers(frame.value)
    weights = np.random.default_rng(0).normal(size=3 * width)
    grid = np.linspace(centuries[0], centuries[-1], 50)
    return loss, np.r_[weights, 0, 1, np.log(people.max())], (centuries, people, grid)
