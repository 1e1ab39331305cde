"""The progress bars. Each opens on first use, so it can serve every run of a compiled program."""

import threading
from typing import Any

from jaxcg._src.algorithm.limits import UNLIMITED
from jaxcg._src.monitoring.stretches import Summary


def require_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it with: pip install tqdm") from error
    return tqdm


def progress_bar(total: int | None, unit: str) -> Any:
    """A tqdm bar that suits a terminal or a notebook. Close it, or use it in `with`."""
    return require_tqdm()(total=total, unit=unit, dynamic_ncols=True, miniters=1)


class SolveBar:
    """A bar over the iterations of one solve."""

    def __init__(self) -> None:
        self._bar: Any = None

    def show(self, summary: Summary, ended: int) -> None:
        nit, maxiter = int(summary.nit), int(summary.maxiter)
        if self._bar is None:
            self._bar = progress_bar(None if maxiter == UNLIMITED else maxiter, "it")
        bar = self._bar
        bar.set_postfix_str(f"f={summary.fun:.6g}, |g|={summary.norm:.2e}", refresh=False)
        bar.update(nit - bar.n)
        if ended:
            bar.total = nit  # a notebook paints an unfinished bar red
            if hasattr(bar, "container"):  # and its widget has a total of its own
                bar.container.children[1].max = nit
            self.close()

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()


class BatchBar:
    """A bar over the problems of a batch. Any thread may move it."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._bar: Any = None
        self._lock = threading.RLock()

    def show(self, _: Summary, ended: int) -> None:
        self.add(ended)

    def add(self, count: Any) -> None:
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
