"""The smallest problems again, with every solver run on the calling thread.

JAX hands all but the tiniest programs to a worker, which can take longer than the solve. The
setting that stops this must be made before the backend starts, so it needs a fresh process.
"""

import json
import sys

import jax

from benchmarks import timing
from benchmarks.speed import single, workloads
from benchmarks.speed.records import Record


def race(case: tuple[str, int, str], peers: list[str]) -> list[Record]:
    found = timing.in_subprocess(__name__, case, peers, timing.keeps_programs())
    return [Record(*fields) for fields in found]


if __name__ == "__main__":
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_enable_x64", True)
    case, peers, cache = json.loads(sys.argv[1])
    if cache:
        timing.keep_programs()
    print(json.dumps(single.race(workloads.small(*case), peers)))
