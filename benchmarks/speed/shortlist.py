"""Which peers are worth timing again, going by the stored results.

A change to jaxcg leaves the order of the peers as it was, and only the fastest decides a row.
"""

from collections.abc import Callable, Sequence

from benchmarks.speed.records import Entries, Record

CLOSE = 3  # times the best peer's time: well beyond the machine's drift


def contenders(peers: Sequence[str], stored: Entries, close: float = CLOSE) -> list[str]:
    """Those close to the best, fastest first, and then any that have not been tried."""
    tried = [stored[name] for name in peers if name in stored]
    solved = [r for r in tried if r.status in ("ok", "sampled")]
    if not solved:
        return list(peers)
    solved.sort(key=lambda record: record.value)
    # An earlier time may only look better, so the last run's winner always stays.
    best = next((record for record in solved if not record.earlier), solved[0])
    near = [record.solver for record in solved if record.value <= close * best.value]
    return near + [name for name in peers if name not in stored]


def race(
    run: Callable[[list[str]], list[Record]],
    peers: Sequence[str],
    stored: Entries,
    close: float = CLOSE,
) -> list[Record]:
    """`run` with the contenders. The other peers keep their records, marked as earlier ones."""
    found = run(contenders(peers, stored, close))
    kept = stored.keys() - {record.solver for record in found}
    return found + [stored[name]._replace(earlier=1) for name in peers if name in kept]
