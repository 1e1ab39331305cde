"""What every fit's function returns."""

from collections.abc import Callable

import jax
import numpy as np

# The objective `fun(x, *args)`, the start and the args.
Model = tuple[Callable[..., jax.Array], np.ndarray, tuple[np.ndarray, ...]]
