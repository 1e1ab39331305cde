"""Check the options that ask to watch a solve."""

import numbers
from typing import Any

import numpy as np

from jaxcg._src.monitoring.progress_bars import require_tqdm


def check_watch_options(history: Any, callback: Any, progress: Any) -> None:
    if not isinstance(history, numbers.Integral) or isinstance(history, bool):
        raise TypeError(
            "history must be the number of rows to keep, such as history=1000, and static under "
            f"jit, got {history!r}."
        )
    if int(history) < 0:
        raise ValueError(f"history must be at least 0, got {history}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(iterate), got {callback!r}.")
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, got {progress!r}.")
    if progress:
        require_tqdm()
