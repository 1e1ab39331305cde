"""The shape that every solver takes in the benchmarks, and the one test they are all held to."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

Objective = Callable[..., jax.Array]
Args = tuple[Any, ...]


class Stop(NamedTuple):
    """Stop at `|g|_2 <= tol` or `f <= target`; give up after `maxiter` accepted iterations."""

    tol: float = 1e-6
    maxiter: int = 10_000
    target: float | None = None

    def reached(self, value: Any, grad_norm: Any) -> Any:
        flat = grad_norm <= self.tol
        return flat if self.target is None else flat | (value <= self.target)


class Counts(NamedTuple):
    """What a solver says about its own run."""

    nit: Any  # accepted iterations
    calls: Any  # every call of the objective, with or without the gradient
    value_calls: Any  # those of `calls` that needed no gradient
    claimed: Any  # the solver's own view of success
    code: Any = 0  # the solver's own status, where it has one


class Outcome(NamedTuple):
    """The returned point and `Counts` in one array: each output adds microseconds to a call."""

    x: Any
    packed: Any

    @property
    def counts(self) -> Counts:
        return Counts(*np.asarray(self.packed).T)


def pack(x: jax.Array, counts: Counts) -> Outcome:
    columns = jnp.broadcast_arrays(*(jnp.asarray(count, jnp.int32) for count in counts))
    return Outcome(x, jnp.stack(columns, axis=-1))


Run = Callable[[], Outcome]  # one whole solve, finished when it returns
Prepared = Callable[[int], Run]  # from a cap on calls of the objective


class Solver(Protocol):
    def prepare(self, fun: Objective, x0: jax.Array, args: Args, stop: Stop) -> Prepared:
        """Do all tracing and compiling, so that the runs do none."""

    def describe(self, code: int) -> str:
        """Name the reason why the solver gave up."""


@dataclasses.dataclass(frozen=True)
class Compiled:
    """A solver that is a single JAX program: `solve(fun, x0, args, stop, max_calls)`."""

    solve: Callable[[Objective, jax.Array, Args, Stop, jax.Array], Outcome]
    describe: Callable[[int], str] = lambda code: "stalled"

    def prepare(self, fun: Objective, x0: jax.Array, args: Args, stop: Stop) -> Prepared:
        def solve(x0: jax.Array, args: Args, max_calls: jax.Array) -> Outcome:
            return self.solve(fun, x0, args, stop, max_calls)

        return bind(jax.jit(solve).lower(x0, args, jnp.int32(0)).compile(), x0, args)


def bind(program: Callable[..., Outcome], *operands: Any) -> Prepared:
    """Runs of `program(*operands, max_calls)`, with every operand already on the device."""

    def run(max_calls: jax.Array) -> Outcome:
        outcome = program(*operands, max_calls)
        outcome.x.block_until_ready()
        return outcome

    return lambda max_calls: functools.partial(run, jnp.int32(max_calls))


@functools.lru_cache(maxsize=2)
def jitted_value_and_grad(fun: Objective) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """One compilation for the check and for all the solvers that run on the host."""
    return jax.jit(jax.value_and_grad(fun))


def verify(fun: Objective, x: Any, args: Args, stop: Stop) -> tuple[bool, float, float]:
    """Whether `x` is a solution, its value and its gradient norm, on no solver's word."""
    value, grad = jitted_value_and_grad(fun)(x, *args)
    with np.errstate(over="ignore"):
        value, grad_norm = float(value), float(np.linalg.norm(np.asarray(grad, np.float64)))
    finite = np.isfinite(value) and np.isfinite(x).all()
    return bool(finite and stop.reached(value, grad_norm)), value, grad_norm
