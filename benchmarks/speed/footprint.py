"""Peak memory. Each figure comes from a fresh process, which runs this module."""

import contextlib
import json
import re
import resource
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp

from benchmarks import solvers, timing
from benchmarks.speed import batches, overheads, workloads
from benchmarks.speed.records import Record

ITERATIONS = 3  # a compiled loop holds all its buffers from the first


def vectors(sizes: Sequence[int]) -> list[Record]:
    """Memory beyond the inputs, in vectors of n: as measured, and as XLA plans it."""
    records = []
    for n in sizes:
        for name in ("jaxcg", "gradient step"):
            found = timing.in_subprocess(__name__, name, n)
            for kind in ("Peak", "Planned"):
                size = found[kind.lower()] / (8 * n)
                records.append(Record(f"{kind} memory, n = {n:,}", name, size, unit="vectors"))
    return records


def scaling(counts: Sequence[int]) -> list[Record]:
    records = []
    for count in counts:
        found = timing.in_subprocess(__name__, "batch", count)
        work, status = f"{count:,}", "ok" if found["solved"] >= batches.ENOUGH else "failed"
        records += [
            Record(work, "time", found["seconds"], status=status, solved=found["solved"]),
            Record(work, "memory", found["peak"] / 1e6, unit="MB"),
        ]
    return records


def _bytes_used() -> tuple[int, int]:
    """Now, and at the peak."""
    if stats := jax.devices()[0].memory_stats():
        return stats["bytes_in_use"], stats["peak_bytes_in_use"]
    if (status := Path("/proc/self/status")).exists():
        kilobytes = dict(re.findall(r"(Vm\w+):\s+(\d+)", status.read_text()))
        return 1024 * int(kilobytes["VmRSS"]), 1024 * int(kilobytes["VmHWM"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS
    return peak, peak


def _baseline() -> int:
    # Forget the peak that making the data and compiling left behind, where Linux allows it.
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return _bytes_used()[0]


def _measure_solve(name: str, n: int) -> dict[str, float]:
    work = workloads.signal(n)
    if name == "gradient step":
        program = overheads.gradient_descent(work, ITERATIONS)
    else:
        solver, stop = solvers.build(name), work.stop._replace(maxiter=ITERATIONS)
        solve = jax.jit(lambda x0, args: solver.solve(work.fun, x0, args, stop, jnp.int32(1000)))
        program = solve.lower(work.x0, work.args).compile()
    plan, before = program.memory_analysis(), _baseline()
    jax.block_until_ready(program(work.x0, work.args))
    planned = plan.temp_size_in_bytes + plan.output_size_in_bytes
    return {"peak": _bytes_used()[1] - before, "planned": planned}


def _measure_batch(count: int) -> dict[str, float]:
    work = workloads.rosenbrock_batch(count, 2)
    before = _baseline()
    run = batches.minimize_batch(work)
    run()
    result, seconds = timing.timed(run)
    peak = _bytes_used()[1] - before  # with the compiler's own memory, which is a constant
    solved = batches.judge(work, "jaxcg", result.x, result.nfev, seconds).solved
    return {"peak": peak, "seconds": seconds, "solved": solved}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    kind, size = json.loads(sys.argv[1])
    print(json.dumps(_measure_batch(size) if kind == "batch" else _measure_solve(kind, size)))
