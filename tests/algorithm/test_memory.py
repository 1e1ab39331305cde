"""The quasi-Newton preconditioners against their textbook forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._src.algorithm.beta import RULES
from jaxcg._src.algorithm.memory import Dense, Pair
from tests import common, reference

N = common.N
_root = np.random.default_rng(0).normal(size=(N, N))
BASE = (np.eye(N) + _root @ _root.T / N) / 100

# name: (pairs, whether there is a user preconditioner, whether x is a complex pytree)
CASES = {
    "one pair, pytree": (1, False, True),
    "three pairs": (3, False, False),
    "no pairs, preconditioned": (0, True, False),
    "four pairs, preconditioned pytree": (4, True, True),
}


def to_tree(v):
    return {"matrix": v[:4].reshape(2, 2), "wave": v[4:6] + 1j * v[6:]}


def to_flat(tree):
    return jnp.concatenate([tree["matrix"].ravel(), tree["wave"].real, tree["wave"].imag])


@functools.partial(jax.jit, static_argnums=0)
def walk(case, x0, share_of_beta):
    length, is_preconditioned, is_tree = CASES[case]
    pack, flatten = (to_tree, to_flat) if is_tree else (jnp.asarray, jnp.asarray)
    method = jaxcg.Method(
        beta=lambda products: share_of_beta * RULES["hybrid"](products),
        restart=False,
        memory=length,
        preconditioner=(lambda g: pack(BASE @ flatten(g))) if is_preconditioned else None,
    )
    solver = jaxcg.Solver(lambda x: common.rosenbrock(flatten(x)), method=method)
    path = common.walk(solver, pack(x0), steps=15)
    # `jac` follows jax.grad, which conjugates.
    x, jac, direction = path.x, jax.tree.map(jnp.conj, path.jac), path.direction
    x, jac, direction = map(jax.vmap(flatten), (x, jac, direction))
    return path._replace(x=x, jac=jac, direction=direction)


def preconditioners(case, path):
    """The matrix P at each point of the path."""
    length, is_preconditioned, _ = CASES[case]
    base = BASE if is_preconditioned else np.eye(N)
    moves, changes = np.diff(path.x, axis=0), np.diff(path.jac, axis=0)
    moves = moves / reference.final_curvatures(moves, path.fun, path.jac)[:, None]
    for k in range(len(path.x)):
        kept = slice(max(0, k - length), k)
        yield np.array([reference.two_loop(e, moves[kept], changes[kept], base) for e in np.eye(N)])


@pytest.mark.parametrize("case", CASES)
def test_limited_memory_matches_the_two_loop_recursion(case):
    for x0 in common.random_starts(3):
        # Long enough for the ring buffer to wrap three times.
        path = common.trim(walk(case, x0, 0.0), least=13)
        for matrix, g, d in zip(preconditioners(case, path), path.jac, path.direction, strict=True):
            assert np.linalg.norm(d + matrix @ g) <= 1e-6 * np.linalg.norm(d)


@pytest.mark.parametrize("case", CASES)
def test_descent_bound_holds_in_the_preconditioners_norm(case):
    for x0 in common.random_starts(10):
        path = common.trim(walk(case, x0, 1.0))
        for matrix, g, d in zip(preconditioners(case, path), path.jac, path.direction, strict=True):
            assert g @ d <= -7 / 8 * (g @ matrix @ g) * (1 - 1e-6)


def test_preconditioned_rule_takes_its_products_in_that_metric():
    path = common.trim(walk("no pairs, preconditioned", common.START, 1.0))
    root = np.linalg.cholesky(BASE)
    # In the variables root^-1 x it is the plain method.
    g, d = path.jac @ root, np.linalg.solve(root, path.direction.T).T
    checked = 0
    for k in range(1, len(g)):
        if reference.conjugate(g[k], g[k - 1], d[k - 1], g[k] - g[k - 1]) > 0:
            wanted = reference.direction(reference.conjugate, g[k], g[k - 1], d[k - 1])
            assert np.linalg.norm(d[k] - wanted) <= 1e-7 * np.linalg.norm(wanted)
            checked += 1
    assert checked > 5


def test_exact_preconditioner_solves_a_quadratic_at_once():
    weights = np.logspace(0, 8, 30)
    method = jaxcg.Method(preconditioner=lambda g: g / weights)
    result = jaxcg.minimize(lambda x: weights @ x**2, np.ones(30), method=method, rtol=1e-12)
    assert result.success
    assert result.nit <= 3


@jax.jit
def learn(memory, s, y):
    """The memory after one more pair, and the matrix that it then applies."""

    def update(g):
        pair = Pair(s, 1.0 + 0 * s[0], y, g, s @ (g - y), s @ g, s @ y, g @ g, y @ g, False)
        return memory.update(pair, lambda v: v, g @ g)

    return update(y)[0], jax.vmap(lambda g: update(g)[1].vector)(jnp.eye(N))


def test_dense_memory_keeps_the_secant_equation_and_stays_positive_definite():
    rng = np.random.default_rng(1)
    memory = Dense.empty(jnp.zeros(N), jnp.zeros(()))
    for _ in range(25):
        s = rng.normal(size=N) * 10 ** rng.uniform(-3, 3)
        y = s * common.CURVATURES * rng.uniform(0.5, 2, N)
        memory, matrix = learn(memory, s, y)
        assert np.linalg.norm(matrix @ y - s) <= 1e-8 * np.linalg.norm(s)
        assert np.linalg.norm(matrix - matrix.T) <= 1e-10 * np.linalg.norm(matrix)
        assert np.linalg.eigvalsh(matrix).min() > 0


def test_dense_memory_forgets_even_a_pair_that_is_not_finite():
    empty, s = Dense.empty(jnp.zeros(N), jnp.zeros(())), common.START
    memory, first = learn(empty, s, s * common.CURVATURES)
    memory, matrix = learn(memory, s, s * np.nan)
    assert np.isfinite(matrix).all()
    np.testing.assert_array_equal(learn(memory, s, s * common.CURVATURES)[1], first)
