"""The progress bars. A solve's bar also sets how many iterations run between two looks at it."""

import threading
from time import perf_counter
from typing import Any, NamedTuple

from jaxcg._src.algorithm.stopping import UNLIMITED

SECONDS_PER_STRETCH = 0.1
# Iterations differ in cost, so a few quick ones must not launch a very long stretch.
GROWTH = 4


def require_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it with: pip install tqdm") from error
    return tqdm


def progress_bar(total: int | None, unit: str) -> Any:
    """A tqdm bar that suits a terminal or a notebook. Close it, or use it in `with`."""
    return require_tqdm()(total=total, unit=unit, dynamic_ncols=True, miniters=1)


class Reading(NamedTuple):
    """What the bar shows."""

    running: Any
    nit: Any
    maxiter: Any
    fun: Any
    norm: Any


class Meter:
    """A bar over the iterations. It opens on first use, so it can serve every run of a program."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._time = 0.0

    def show(self, reading: Reading) -> int:
        """Update the bar. Returns how many iterations to run before the next reading."""
        nit, maxiter = int(reading.nit), int(reading.maxiter)
        bar, now = self._bar, perf_counter()
        if bar is None:
            bar = self._bar = progress_bar(None if maxiter == UNLIMITED else maxiter, "it")
            count = 1
        else:
            rate = SECONDS_PER_STRETCH / max(now - self._time, 1e-9)
            count = max(1, int((nit - bar.n) * min(rate, GROWTH)))
        self._time = now
        bar.set_postfix_str(f"f={reading.fun:.6g}, |g|={reading.norm:.2e}", refresh=False)
        bar.update(nit - bar.n)
        if not reading.running:
            bar.total = nit  # a notebook paints an unfinished bar red
            if hasattr(bar, "container"):  # and its widget has a total of its own
                bar.container.children[1].max = nit
            self.close()
        return count

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()


class Tally:
    """A bar over the members. It opens on first use, so it can serve every run of a program."""

    def __init__(self, total: int, is_shown: bool = True) -> None:
        self._total, self._is_shown = total, is_shown
        self._bar: Any = None
        self._lock = threading.RLock()

    def add(self, count: Any) -> None:
        if not self._is_shown:
            return
        with self._lock:
            if self._bar is None:
                self._bar = progress_bar(self._total, "problem")
            self._bar.update(int(count))
            if self._bar.n >= self._total:
                self.close()

    def close(self) -> None:
        with self._lock:
            bar, self._bar = self._bar, None
            if bar is not None:
                bar.close()
