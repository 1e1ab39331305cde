"""What a user might pickle. `python -m tests.stored FILE` stores it all, with today's code.

tests/fixtures/pickles holds one such file for each release. Never rewrite one.
"""

import functools
import pickle
import sys

import jax
import jax.numpy as jnp
import optax

import jaxcg

# name: (unknowns, memory)
MEMORIES = {"none": (6, 0), "newest": (6, 1), "pairs": (6, 3), "matrix": (6, "auto")}


def loss(params):
    x = params["w"]
    return jnp.sum(jnp.arange(1, len(x) + 1) * jnp.cosh(x - 2))


def start(size):
    return {"w": jnp.linspace(-1, 1, size)}


def train(memory, params, state, steps):
    optimizer = jaxcg.conjugate_gradient(jaxcg.Method(memory=memory))
    state = optimizer.init(params) if state is None else state
    for _ in range(steps):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
    return params, state


def two_wells(x):
    return jnp.sum((x**2 - 1) ** 2 + x / 4)


def everything():
    objects = {}
    for name, (size, memory) in MEMORIES.items():
        objects[f"optax {name}"] = train(memory, start(size), None, 3)
        solver = jaxcg.Solver(loss, method=jaxcg.Method(memory=memory), tol=1e-9, maxiter=77)
        state = solver.init({**start(size), "label": "kept"})
        objects[f"solver {name}"] = solver, solver.step(solver.step(state))
    iterates = []
    objects["result"] = jaxcg.minimize(loss, start(6), history=40, callback=iterates.append)
    objects["iterate"] = iterates[0]
    objects["multistart"] = jaxcg.multistart(two_wells, jnp.array([[-2.0], [1.1], [-0.5]]))
    objects["minima"] = objects["multistart"].minima()
    objects["method"] = jaxcg.Method("hz", jaxcg.StrongWolfe(c2=0.3, width=2), False, 4)
    for name in ("M1", "M2", "M3", "DY", "HZ"):
        objects[f"published {name}"] = jaxcg.published(name)
    objects["products"] = jaxcg.Products(1.0, 2.0, 3.0, 4.0, 5.0, 6.0)
    objects["status"] = jaxcg.Status.MAXFEV
    objects["functions"] = [
        jaxcg.conjugate_gradient,
        jaxcg.minimize,
        jaxcg.minimize_batch,
        jaxcg.multistart,
        jaxcg.published,
        jaxcg.scipy_method,
        jaxcg.sobol_starts,
    ]
    objects["partial"] = functools.partial(jaxcg.minimize, maxiter=3)
    return objects


if __name__ == "__main__":
    from tests import stored  # so that the pickles name this module, not __main__

    jax.config.update("jax_enable_x64", True)
    with open(sys.argv[1], "wb") as file:
        pickle.dump({name: pickle.dumps(v) for name, v in stored.everything().items()}, file)
