"""`StrongWolfe(width=k)`: fewer trips one after another, for more evaluations in all."""

import math
from collections.abc import Sequence

import jax.numpy as jnp

import jaxcg
from benchmarks import solvers
from benchmarks.cutest import problems
from benchmarks.speed.records import Record


def trips(name: str, memory: int | str, widths: Sequence[int]) -> list[Record]:
    fun, x0 = problems.load(name)
    records = []
    for width in widths:
        method = jaxcg.Method(line_search=jaxcg.StrongWolfe(width=width), memory=memory)
        result = jaxcg.minimize(fun, jnp.asarray(x0), method=method, tol=solvers.Stop().tol)
        solved, _, _ = solvers.verify(fun, result.x, (), solvers.Stop())
        calls, status = int(result.nfev), "ok" if solved else "failed"
        record = Record(f"{name}, memory {memory}", f"width {width}", math.ceil(calls / width))
        records.append(record._replace(unit="trips", status=status, calls=calls))
    return records
