"""On a machine with a GPU: check every entry point against the CPU, then time the peers there."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from benchmarks import markdown
from benchmarks.gpu.cases import CASES

OURS = [name for name in CASES if not name.startswith(("gradient", "lbfgs"))]
TIMED = ["small", "batches", "large", "network", "limit", "compile"]
AGREEMENT = 1e-2  # of the answer's size; float32 solves that round differently stop apart


def error(name: str) -> float:
    """How far the default device's answer is from the CPU's, relative to its largest entry."""
    case = CASES[name]
    # These starts share one basin, so there is one right answer.
    x0 = np.random.default_rng(0).uniform(0.6, 1.4, case.shape).astype(np.float32)
    answers = []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        with jax.default_device(device), jax.enable_x64(False):
            answers.append(np.asarray(jax.jit(case.function)(x0)))
    return float(np.abs(answers[0] - answers[1]).max() / np.abs(answers[1]).max())


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.check", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=OURS, metavar="CASE", help="check these, and time nothing")
    add("--output", type=Path, default=markdown.ROOT / "build" / "gpu", help="for the times")
    add("--allow-cpu", action="store_true", help="run without a GPU, to see that it runs")
    options = parser.parse_args(argv)
    if jax.default_backend() == "cpu" and not options.allow_cpu:
        parser.error("JAX finds no GPU here. `make gpu` compiles for one without it")

    wrong = []
    for name in options.only or OURS:
        apart = error(name)
        agrees = apart <= AGREEMENT  # not if it is NaN
        print(f"{name:<16}{'agrees with' if agrees else 'DIFFERS from'} the CPU: {apart:.1e} apart")
        wrong += [] if agrees else [name]
    if wrong:
        sys.exit(f"Wrong answers on {jax.devices()[0].device_kind}: {', '.join(wrong)}")
    if not options.only:
        from benchmarks.bounded import __main__ as bounded
        from benchmarks.speed import __main__ as speed

        output = ["--output", str(options.output)]
        speed.main(["--rows", *TIMED, "--all-peers", *output])
        bounded.main(["--problems", "applications", "--redo", *output])


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_compilation_cache", False)  # compile times must be real
    main()
