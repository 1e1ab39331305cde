"""Find the lowest-energy cluster of Lennard-Jones atoms, from many starts at once.

python examples/lennard_jones.py                # 7 and 13 atoms
python examples/lennard_jones.py 19 --starts 4096
"""

import argparse
import math
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

PUBLISHED = {7: -16.505384, 13: -44.326801}  # global minima, in units of the pair well's depth


def energy(x: jax.Array) -> jax.Array:
    """The sum of 4 (r^-12 - r^-6) over pairs; `x` holds all the x, then y, then z coordinates."""
    position = x.reshape(3, -1)
    squared = sum((axis[:, None] - axis) ** 2 for axis in position)
    itself = np.eye(position.shape[1], dtype=bool)
    # Mask before dividing, or an atom's zero distance to itself puts NaN in the gradient.
    sixth = jnp.where(itself, 0, 1 / jnp.where(itself, 1, squared) ** 3)
    return 2 * jnp.sum(sixth * (sixth - 1))  # each pair appears twice


def starts(atoms: int, count: int, seed: int = 0) -> jax.Array:
    """Atoms scattered in a cube that gives each about the room it has in the solid."""
    corner = np.full(3 * atoms, atoms ** (1 / 3) / 2)
    return jaxcg.sobol_starts(-corner, corner, count, seed=seed)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("atoms", nargs="*", type=int, default=list(PUBLISHED))
    parser.add_argument("--starts", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    if min(options.atoms) < 2 or options.starts < 1:
        parser.error("a search needs at least 2 atoms and 1 start")

    for atoms in options.atoms:
        x0s = starts(atoms, options.starts, options.seed)
        start = time.perf_counter()
        found = jax.block_until_ready(jaxcg.multistart(energy, x0s))
        seconds = time.perf_counter() - start
        # Turning a cluster or renumbering its atoms changes x, so tell minima apart by energy.
        minima = found.minima(xtol=math.inf)
        print(
            f"{atoms} atoms: {int(found.results.success.sum())} of {options.starts} starts "
            f"converged, to {len(minima)} distinct minima, in {seconds:.1f} s with compilation"
        )
        for minimum in minima[:3]:
            print(f"  {minimum.fun:.6f} from {minimum.count} starts")
        published = f", published {PUBLISHED[atoms]:.6f}" if atoms in PUBLISHED else ""
        print(f"  best {found.best.fun:.6f}{published}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # six decimals of the energy are beyond float32
    main()
