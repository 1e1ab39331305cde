"""What a test problem is, and how one is registered."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Problem(NamedTuple):
    """An objective of one flat vector, computed in that vector's dtype, and its standard start."""

    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray


Builder = Callable[[int], Problem]
BUILDERS: dict[str, Builder] = {}


def register(builder: Builder) -> Builder:
    """File `builder`, a function of the dimension, under its name in capitals."""
    BUILDERS[builder.__name__.upper()] = builder
    return builder
