"""Run solvers on one problem, and turn what happened into rows of the CSV."""

import collections
import datetime
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from benchmarks import solvers, timing
from benchmarks.cutest import problems
from benchmarks.store import Row, Store

PROBE_CALLS = 1000
FLOAT32_TOL = float(np.finfo(np.float32).eps) ** 0.5  # jaxcg's default
CACHE_EVENT = "/jax/compilation_cache/cache"
_events: collections.Counter[str] = collections.Counter()


class Job(NamedTuple):
    problem: str
    solvers: list[str]
    store: Store
    seconds: float
    max_calls: int


def set_up(cache: bool) -> None:
    """Configure a process that is about to measure."""
    # Idle BLAS threads spin, which slows SciPy itself at these sizes.
    threadpoolctl.threadpool_limits(1)
    if cache:
        timing.keep_programs()
        jax.monitoring.register_event_listener(lambda event, **_: _events.update([event]))


def perturb(name: str, x0: np.ndarray) -> np.ndarray:
    """Move each coordinate by up to a tenth of its size, or of 1, with a seed fixed by `name`."""
    noise = np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1, x0.shape)
    return x0 + 0.1 * noise * np.where(x0 == 0, 1, np.abs(x0))


def solve(job: Job, problem: problems.Problem, name: str) -> tuple[Row, timing.Attempt]:
    base, _, variant = name.partition("/")
    solver = solvers.build(base)
    stop = solvers.Stop(tol=FLOAT32_TOL) if variant == "float32" else solvers.Stop()
    start = perturb(job.problem, problem.x0) if variant == "perturbed" else problem.x0
    with jax.enable_x64(variant != "float32"):
        if variant == "float32":
            # JAX remembers how it converted a NumPy constant, even in another precision.
            problem = problems.load(job.problem)
        x0 = jnp.asarray(start, float)
        before = _events.copy()
        prepared, compiling = timing.timed(lambda: solver.prepare(problem.fun, x0, (), stop))
        events = _events - before
        cached = events[f"{CACHE_EVENT}_hits"] and not events[f"{CACHE_EVENT}_misses"]
        tried = timing.attempt(prepared, job.seconds, job.max_calls, PROBE_CALLS)
        solved, value, grad_norm = solvers.verify(problem.fun, tried.outcome.x, (), stop)

    counts = tried.outcome.counts
    if counts.claimed:
        status = "converged"
    elif counts.nit >= stop.maxiter:
        status = "maxiter"
    else:
        status = "capped" if tried.capped else solver.describe(int(counts.code))
    row = {
        "problem": job.problem,
        "n": x0.size,
        "solver": name,
        "jax": jax.__version__,
        "solved": int(solved),
        "claimed": int(counts.claimed),
        "status": status,
        "nit": int(counts.nit),
        "calls": int(counts.calls),
        "value_calls": int(counts.value_calls),
        "f": f"{value:.12g}",
        "grad_norm": grad_norm,
        "tol": stop.tol,
    }
    # A program read from the cache says nothing about compiling, nor does one that solvers share.
    if isinstance(solver, solvers.Compiled) and not cached:
        row["compile_seconds"] = compiling
    return row, tried


def count(job: Job) -> None:
    """Solve once with each solver."""
    problem = load(job.problem)
    for name in job.solvers:
        job.store.add([solve(job, problem, name)[0]])


def time(job: Job) -> None:
    """Solve and verify again, then time the solvers in turn."""
    problem = load(job.problem)
    results = {name: solve(job, problem, name) for name in job.solvers}
    solved = {name: tried for name, (row, tried) in results.items() if row["solved"]}
    first = {name: tried.seconds for name, tried in solved.items()}
    repeats = {name: 5 if t < 0.02 else 3 if t < 0.1 else 0 for name, t in first.items()}
    runs = {name: tried.run for name, tried in solved.items()}
    with jax.enable_x64(True):
        timings = timing.interleave(runs, first, repeats)

    earlier = {
        row["solver"]: row["compile_seconds"]
        for row in job.store.read()
        if (row["problem"], row["jax"]) == (job.problem, jax.__version__)
    }
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    for name, (row, _) in results.items():
        row.setdefault("compile_seconds", earlier.get(name, ""))
        if name in timings:
            row.update(zip(("seconds", "low", "high", "repeats"), timings[name], strict=True))
            row.update(machine=timing.machine(), timed_at=now)
    job.store.add([row for row, _ in results.values()])


def load(name: str) -> problems.Problem:
    jax.clear_caches()  # thousands of live programs exhaust the process's memory maps
    with jax.enable_x64(True):
        return problems.load(name)
