"""Plans for a pendulum, an arm, a warehouse and a cart."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.verdicts.family import Chance, Family, Instance, squares


def pendulum(torques: Array, state: Array, price: Array) -> Array:
    def advance(state: tuple[Array, Array], torque: Array) -> tuple[tuple[Array, Array], Array]:
        angle, speed = state
        speed += 0.2 * (torque - jnp.sin(angle))
        angle += 0.2 * speed
        return (angle, speed), angle**2 + speed**2

    return jax.lax.scan(advance, tuple(state), torques)[1].sum() + price * squares(torques)


def draw_pendulum(chance: Chance) -> Instance:
    """Without noise it has all but come to rest, where squares of the gradient underflow."""
    state = chance.rng.normal(size=2) * (1 if chance.noise else chance.decades(-16, -2))
    return Instance((state, chance.decades(-2, 0)), np.zeros(16), np.zeros(16))


def arm(joints: Array, links: Array, target: Array, comfort: Array) -> Array:
    angles = jnp.cumsum(joints)
    hand = jnp.stack([jnp.cos(angles), jnp.sin(angles)]) @ links
    return squares(hand - target) + comfort * squares(joints)


def draw_arm(chance: Chance) -> Instance:
    """Without noise nothing prefers one of the many poses that reach the target."""
    links, pose = chance.around(np.full(6, 0.5)), 0.6 * chance.rng.normal(size=6)
    target = np.stack([np.cos(pose.cumsum()), np.sin(pose.cumsum())]) @ links
    return Instance((links, target, chance.noise), pose, np.full(6, 0.2))


def lot_sizes(lots: Array, ordering: Array, holding: Array, crowding: Array) -> Array:
    """The cost of ordering has a pole at zero, just outside the bounds."""
    return (ordering / lots + holding * lots).sum() + crowding * lots.sum() ** 2


def draw_lot_sizes(chance: Chance) -> Instance:
    ordering, holding = chance.around(np.ones((2, 4)), 0.7)
    upper = np.where(chance.rng.random(4) < 0.25, chance.around(np.ones(4)), np.inf)
    data = ordering, holding, chance.noise
    return Instance(data, np.ones(4), chance.decades(-1, 2, 4), chance.decades(-12, -3), upper)


def cart(forces: Array, route: Array, price: Array) -> Array:
    positions = 0.04 * jnp.cumsum(jnp.cumsum(forces))
    return squares(positions - route) + price * squares(forces)


def draw_cart(chance: Chance) -> Instance:
    """The motor saturates on the way to each of two stops."""
    route, limit = chance.noisy(np.repeat(chance.rng.normal(size=2), 20)), chance.around(1.5, 0.6)
    return Instance((route, chance.decades(-2.5, 0)), np.zeros(40), np.zeros(40), -limit, limit)


FAMILIES = [
    Family("pendulum", pendulum, draw_pendulum),
    Family("arm", arm, draw_arm),
    Family("lot-sizes", lot_sizes, draw_lot_sizes, bounded=True),
    Family("cart", cart, draw_cart, bounded=True, held_out=True),
]
