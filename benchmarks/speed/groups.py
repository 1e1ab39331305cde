"""The rows of the speed benchmark, in groups. `quick` shrinks each to a check that it runs."""

import itertools
from collections.abc import Callable, Iterator

from benchmarks.solvers import JAX_PEERS, PEERS
from benchmarks.speed import batches, footprint, inline, overheads, single, width, workloads
from benchmarks.speed.records import Record

Rows = Iterator[list[Record]]


def _peers(quick: bool) -> list[str]:
    # optax goes first: it is often the fastest, and the fastest so far sets the others' cap.
    return ["scipy-lbfgsb"] if quick else sorted(PEERS, key=lambda name: name != "optax-lbfgs")


def _jax_peers(quick: bool) -> list[str]:
    return ["optax-lbfgs"] if quick else JAX_PEERS


def _small_cases(sizes: list[int]) -> list[tuple[str, int, str]]:
    kinds = ["Rosenbrock", "Logistic regression", "Spring chain"]
    return [("Rosenbrock", 2, "float64"), *itertools.product(kinds, sizes, ["float64", "float32"])]


def small(quick: bool) -> Rows:
    for case in _small_cases([] if quick else [10, 100]):
        yield single.race(workloads.small(*case), _peers(quick))


def small_inline(quick: bool) -> Rows:
    for case in _small_cases([] if quick else [10]):
        yield inline.race(case, _jax_peers(quick))


def batch(quick: bool) -> Rows:
    count = 32 if quick else 4096
    yield batches.race(workloads.rosenbrock_batch(count, 2), _jax_peers(quick))
    if not quick:
        yield batches.race(workloads.rosenbrock_batch(count, 10), JAX_PEERS)
        yield batches.race(workloads.logistic_batch(count), JAX_PEERS)
        yield batches.race(workloads.cluster_batch(count), JAX_PEERS)


def large(quick: bool) -> Rows:
    yield single.race(workloads.signal(10**4 if quick else 10**6), _peers(quick))
    yield single.race(workloads.photograph(64 if quick else 512), _peers(quick))


def network(quick: bool) -> Rows:
    work = workloads.network(8, loss=0.5) if quick else workloads.network(128, loss=1e-3)
    yield single.race(work, _peers(quick))


def limit(quick: bool) -> Rows:
    yield overheads.per_evaluation(workloads.signal(10**4 if quick else 10**6))


def memory(quick: bool) -> Rows:
    yield footprint.vectors([10**5] if quick else [10**6, 10**7])


def compiling(quick: bool) -> Rows:
    work = workloads.small("Rosenbrock", 100, "float64")
    yield overheads.first_call(work, _jax_peers(quick), repeats=1 if quick else 3)


def call(quick: bool) -> Rows:
    yield overheads.repeated_call(workloads.small("Rosenbrock", 2, "float64"))


def scaling(quick: bool) -> Rows:
    yield footprint.scaling([1000] if quick else [10**4, 10**5, 10**6])


def widths(quick: bool) -> Rows:
    names = ["ROSENBR"] if quick else ["ROSENBR", "BARD", "WOODS", "CHNROSNB"]
    for name, pairs in itertools.product(names, [0] if quick else [0, "auto"]):
        yield width.trips(name, pairs, [1, 4] if quick else [1, 4, 8])


GROUPS: dict[str, Callable[[bool], Rows]] = {
    "small": small,
    "inline": small_inline,
    "batches": batch,
    "large": large,
    "network": network,
    "limit": limit,
    "memory": memory,
    "compile": compiling,
    "call": call,
    "scaling": scaling,
    "width": widths,
}
