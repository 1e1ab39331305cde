"""The rows of the speed benchmark, in groups."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from benchmarks import solvers
from benchmarks.solvers import DENSE_PEERS, JAX_PEERS, LEAST_SQUARES_PEERS, PEERS, ours
from benchmarks.speed import (
    batches,
    derivatives,
    first_calls,
    footprint,
    overheads,
    shortlist,
    single,
    training,
    workloads,
)
from benchmarks.speed.records import Entries, Record

Rows = Iterator[list[Record]]
Runner = Callable[[list[str]], list[Record]]

# None is held out, and both peers can solve each.
FITS = ["gp-motorcycle", "mixture-geyser", "weibull-veterans", "poisson-visits"]
FITS += ["rasch-aggression", "softmax-digits"]
COMPILED_FIT = "weibull-veterans"


class Setting(NamedTuple):
    quick: bool  # shrinks a group to a check that it runs
    stored: dict[str, Entries]  # the group's last results, by work
    close: float = shortlist.CLOSE

    def race(self, work: str, run: Runner, peers: Sequence[str]) -> list[Record]:
        return shortlist.race(run, peers, self.stored.get(work, {}), self.close)


def _peers(quick: bool) -> list[str]:
    # optax goes first: it is often the fastest, and the fastest so far sets the others' cap.
    return ["scipy-lbfgsb"] if quick else sorted(PEERS, key=lambda name: name != "optax-lbfgs")


def _dense_peers(quick: bool) -> list[str]:
    return [] if quick else DENSE_PEERS


def _jax_peers(quick: bool) -> list[str]:
    return ["optax-lbfgs"] if quick else [*JAX_PEERS, *DENSE_PEERS]


def _race(work: workloads.Work, peers: list[str], setting: Setting) -> list[Record]:
    return setting.race(work.name, functools.partial(single.race, work), peers)


def _race_batch(
    work: workloads.Work, peers: list[str], setting: Setting, usual: bool = False
) -> list[Record]:
    last = setting.stored.get(work.name, {})
    run = functools.partial(batches.race, work, stored=last, usual=usual)
    return setting.race(work.name, run, batches.arrangements(peers))


def _small_cases(sizes: list[int]) -> list[tuple[str, int, str]]:
    kinds = ["Rosenbrock", "Logistic regression", "Spring chain"]
    return [("Rosenbrock", 2, "float64"), *itertools.product(kinds, sizes, ["float64", "float32"])]


def _fits(quick: bool, use: str) -> Iterator[workloads.Work]:
    return (workloads.real_fit(name, use) for name in ([COMPILED_FIT] if quick else FITS))


def small(setting: Setting) -> Rows:
    peers = _peers(setting.quick) + _dense_peers(setting.quick)
    for case in _small_cases([] if setting.quick else [10, 100]):
        yield _race(workloads.small(*case), peers, setting)


def in_turn(setting: Setting) -> Rows:
    works = workloads.cheap_problems(16 if setting.quick else 1024)
    yield from map(batches.in_turn, works[:1] if setting.quick else works)


def batch(setting: Setting) -> Rows:
    count, peers = 32 if setting.quick else 4096, _jax_peers(setting.quick)
    yield _race_batch(workloads.rosenbrock_batch(count, 2), peers, setting, usual=True)
    if not setting.quick:
        yield _race_batch(workloads.rosenbrock_batch(count, 10), peers, setting)
        yield _race_batch(workloads.logistic_batch(count), peers, setting)
        yield _race_batch(workloads.cluster_batch(count), peers, setting)


def curves(setting: Setting) -> Rows:
    if setting.quick:
        yield _race_batch(workloads.curve_batch("decay", 16), LEAST_SQUARES_PEERS[:1], setting)
    for model in [] if setting.quick else workloads.CURVES:
        yield _race_batch(workloads.curve_batch(model, 4096), LEAST_SQUARES_PEERS, setting)


def training_loop(setting: Setting) -> Rows:
    for work in _fits(setting.quick, "Training loop"):
        yield single.race(work, training.PEERS, training.build)


def derivative(setting: Setting) -> Rows:
    for work in _fits(setting.quick, "`grad` of a solve"):
        yield setting.race(work.name, functools.partial(derivatives.race, work), derivatives.PEERS)


def large(setting: Setting) -> Rows:
    quick = setting.quick
    yield _race(workloads.signal(10**4 if quick else 10**6), _peers(quick), setting)
    yield _race(workloads.photograph(64 if quick else 512), _peers(quick), setting)


def network(setting: Setting) -> Rows:
    work = workloads.network(8, loss=0.5) if setting.quick else workloads.network(128, loss=1e-3)
    yield _race(work, _peers(setting.quick), setting)


def limit(setting: Setting) -> Rows:
    yield overheads.per_evaluation(workloads.signal(10**4 if setting.quick else 10**6))


def memory(setting: Setting) -> Rows:
    yield footprint.vectors([10**5 if setting.quick else 10**7])


def compiling(setting: Setting) -> Rows:
    work = workloads.small("Rosenbrock", 100, "float64")
    rivals = {name: solvers.build(name) for name in ("jaxcg", "optax-lbfgs")}
    rivals["jaxcg/bounds"] = ours.solver(lower=-2.0, upper=2.0)
    yield overheads.first_call("Trace and compile", work, rivals, 1 if setting.quick else 3)


def compiling_loop(setting: Setting) -> Rows:
    work = workloads.real_fit(COMPILED_FIT, "Trace and compile a training loop")
    rivals = {name: training.build(name) for name in ("jaxcg", *training.PEERS)}
    yield overheads.first_call(work.name, work, rivals, 1 if setting.quick else 3)


def compiling_derivative(setting: Setting) -> Rows:
    work = workloads.real_fit(COMPILED_FIT, "Trace and compile `grad` of a solve")
    rivals = {name: derivatives.build(name) for name in ("jaxcg", derivatives.PEERS[0])}
    work = derivatives.to_gradient(work)
    yield overheads.first_call(work.name, work, rivals, 1 if setting.quick else 3)


def first_scipy_call(setting: Setting) -> Rows:
    yield first_calls.scipy_method(10)


def many_leaves(setting: Setting) -> Rows:
    yield first_calls.many_leaves(3 if setting.quick else 300)


def call(setting: Setting) -> Rows:
    yield overheads.repeated_call(workloads.small("Rosenbrock", 2, "float64"))


def scaling(setting: Setting) -> Rows:
    yield footprint.scaling([1000] if setting.quick else [10**4, 10**6])


GROUPS: dict[str, Callable[[Setting], Rows]] = {
    "small": small,
    "turns": in_turn,
    "batches": batch,
    "curves": curves,
    "training": training_loop,
    "grad": derivative,
    "large": large,
    "network": network,
    "limit": limit,
    "memory": memory,
    "compile": compiling,
    "compile-training": compiling_loop,
    "compile-grad": compiling_derivative,
    "scipy": first_scipy_call,
    "leaves": many_leaves,
    "call": call,
    "scaling": scaling,
}
