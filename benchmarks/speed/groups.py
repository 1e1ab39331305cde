"""The rows of the speed benchmark, in groups. `quick` shrinks each to a check that it runs."""

import functools
import itertools
from collections.abc import Callable, Iterator

from benchmarks.solvers import DENSE_PEERS, JAX_PEERS, PEERS
from benchmarks.speed import (
    batches,
    first_calls,
    footprint,
    inline,
    overheads,
    shortlist,
    single,
    width,
    workloads,
)
from benchmarks.speed.records import Entries, Record

Rows = Iterator[list[Record]]
Stored = dict[str, Entries]  # the group's last results, by work


def _peers(quick: bool) -> list[str]:
    # optax goes first: it is often the fastest, and the fastest so far sets the others' cap.
    return ["scipy-lbfgsb"] if quick else sorted(PEERS, key=lambda name: name != "optax-lbfgs")


def _dense_peers(quick: bool) -> list[str]:
    return [] if quick else DENSE_PEERS


def _jax_peers(quick: bool) -> list[str]:
    return ["optax-lbfgs"] if quick else [*JAX_PEERS, *DENSE_PEERS]


def _race(work: workloads.Work, peers: list[str], stored: Stored) -> list[Record]:
    return shortlist.race(functools.partial(single.race, work), peers, stored.get(work.name, {}))


def _small_cases(sizes: list[int]) -> list[tuple[str, int, str]]:
    kinds = ["Rosenbrock", "Logistic regression", "Spring chain"]
    return [("Rosenbrock", 2, "float64"), *itertools.product(kinds, sizes, ["float64", "float32"])]


def small(quick: bool, stored: Stored) -> Rows:
    for case in _small_cases([] if quick else [10, 100]):
        yield _race(workloads.small(*case), _peers(quick) + _dense_peers(quick), stored)


def small_inline(quick: bool, stored: Stored) -> Rows:
    for case in _small_cases([] if quick else [10]):
        last = stored.get(workloads.small(*case).name, {})
        yield shortlist.race(functools.partial(inline.race, case), _jax_peers(quick), last)


def batch(quick: bool, stored: Stored) -> Rows:
    def race(work: workloads.Work, usual: bool = False) -> list[Record]:
        last = stored.get(work.name, {})
        run = functools.partial(batches.race, work, stored=last, usual=usual)
        return shortlist.race(run, batches.arrangements(_jax_peers(quick)), last)

    count = 32 if quick else 4096
    yield race(workloads.rosenbrock_batch(count, 2), usual=True)
    if not quick:
        yield race(workloads.rosenbrock_batch(count, 10))
        yield race(workloads.logistic_batch(count))
        yield race(workloads.cluster_batch(count))


def large(quick: bool, stored: Stored) -> Rows:
    yield _race(workloads.signal(10**4 if quick else 10**6), _peers(quick), stored)
    yield _race(workloads.photograph(64 if quick else 512), _peers(quick), stored)


def network(quick: bool, stored: Stored) -> Rows:
    work = workloads.network(8, loss=0.5) if quick else workloads.network(128, loss=1e-3)
    yield _race(work, _peers(quick), stored)


def limit(quick: bool, stored: Stored) -> Rows:
    yield overheads.per_evaluation(workloads.signal(10**4 if quick else 10**6))


def memory(quick: bool, stored: Stored) -> Rows:
    yield footprint.vectors([10**5 if quick else 10**7])


def compiling(quick: bool, stored: Stored) -> Rows:
    work = workloads.small("Rosenbrock", 100, "float64")
    yield overheads.first_call(work, _jax_peers(quick), repeats=1 if quick else 3)


def first_scipy_call(quick: bool, stored: Stored) -> Rows:
    yield first_calls.scipy_method(10)


def many_leaves(quick: bool, stored: Stored) -> Rows:
    yield first_calls.many_leaves(3 if quick else 300)


def call(quick: bool, stored: Stored) -> Rows:
    yield overheads.repeated_call(workloads.small("Rosenbrock", 2, "float64"))


def scaling(quick: bool, stored: Stored) -> Rows:
    yield footprint.scaling([1000] if quick else [10**4, 10**6])


def widths(quick: bool, stored: Stored) -> Rows:
    for name in ["ROSENBR"] if quick else ["ROSENBR", "BARD", "WOODS", "CHNROSNB"]:
        yield width.trips(name, "auto", [1, 4])


GROUPS: dict[str, Callable[[bool, Stored], Rows]] = {
    "small": small,
    "inline": small_inline,
    "batches": batch,
    "large": large,
    "network": network,
    "limit": limit,
    "memory": memory,
    "compile": compiling,
    "scipy": first_scipy_call,
    "leaves": many_leaves,
    "call": call,
    "scaling": scaling,
    "width": widths,
}
