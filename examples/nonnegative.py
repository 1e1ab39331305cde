"""Separate the stains in a micrograph of colon tissue, where no amount can be negative.

python examples/nonnegative.py
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import skimage

import jaxcg

NAMES = ("haematoxylin", "eosin", "DAB")
STAINS = skimage.color.rgb_from_hed  # how much red, green and blue a unit of each absorbs


def absorbance(image: np.ndarray) -> np.ndarray:
    """By the Beer-Lambert law this, and not the brightness, is linear in the amounts of stain."""
    return -np.log((image + 1.0) / 256)


def misfit(amounts: jax.Array, absorbed: jax.Array) -> jax.Array:
    return jnp.sum((amounts @ STAINS - absorbed) ** 2) / 2


def separate(absorbed: np.ndarray) -> jaxcg.Result:
    """The amount of each stain in each pixel."""
    return jaxcg.minimize(misfit, jnp.zeros(absorbed.shape), (absorbed,), lower=0)


def main() -> None:
    absorbed = absorbance(skimage.data.immunohistochemistry())
    start = time.perf_counter()
    result = jax.block_until_ready(separate(absorbed))
    seconds = time.perf_counter() - start
    print(
        f"{result.x.size:,} unknowns: {jaxcg.Status(int(result.status)).name} after "
        f"{int(result.nfev)} evaluations, in {seconds:.1f} s with compilation"
    )
    for name, amount in zip(NAMES, np.moveaxis(result.x, -1, 0), strict=True):
        print(f"  {name}: mean {amount.mean():.3f}, exactly zero in {np.mean(amount == 0):.0%}")
    # The usual shortcut solves without the bound, and then sets what is negative to zero.
    clipped = np.maximum(absorbed @ np.linalg.inv(STAINS), 0)
    print(f"  misfit {result.fun:.1f}, against {misfit(clipped, absorbed):.1f} by clipping")


if __name__ == "__main__":
    main()
