"""Remove salt-and-pepper noise from a photograph, in two phases.

An adaptive median filter finds the noisy pixels. jaxcg then chooses their values to minimise the
sum of sqrt(difference^2 + 100) over the edges between neighbours that touch a noisy pixel.

    python examples/denoise.py                  # scikit-image's camera, with 70% noise added
    python examples/denoise.py noisy.png        # your own noisy image, grey or colour
    python examples/denoise.py clean.jpg --noise 0.5
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image, ImageFile, ImageOps
from PIL.ExifTags import Base as Tag

import jaxcg

WHITE = 255.0
SMOOTHING = 100.0  # differences well above its square root count as edges, and are kept sharp
WIDEST_WINDOW = 39
DEEP_FORMATS = (".png", ".tif", ".tiff", ".pgm", ".jp2")  # others would clip 16 bits, or refuse
RMS_GRADIENT = 1e-3  # per noisy pixel; the picture stops changing well before this


class Picture(NamedTuple):
    """Pixels as (channel, row, column) on the 0-255 scale, and what it takes to save them again."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    deep: bool = False  # 16-bit grey
    profile: bytes | None = None
    losses: Sequence[str] = ()  # what the file holds and this does not


def add_noise(pixels: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    """Turn `share` of the pixels black or white."""
    draw = np.random.default_rng(seed).random(pixels.shape)
    return np.where(draw < share, WHITE * (draw < share / 2), pixels).astype(np.float32)


def adaptive_median(plane: np.ndarray) -> np.ndarray:
    """Replace each black or white pixel by the median of the smallest window that can judge it.

    A window can judge once its median is neither its darkest nor its brightest value.
    """
    filtered = plane.copy()
    rows, columns = np.nonzero(is_extreme(plane))
    for width in range(3, WIDEST_WINDOW + 1, 2):
        padded = np.pad(plane, width // 2, mode="symmetric")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (width, width))
        undecided = np.zeros(rows.size, bool)
        chunk = 2**22 // width**2  # bounds the memory that a large photograph takes
        for start in range(0, rows.size, chunk):
            part = slice(start, start + chunk)
            values = np.sort(windows[rows[part], columns[part]].reshape(-1, width**2))
            darkest, median, brightest = values[:, [0, width**2 // 2, -1]].T
            filtered[rows[part], columns[part]] = median
            # A window of one value is a truly black or white area: stop widening it.
            flat = (darkest == brightest) & (width >= 7)
            undecided[part] = ((median == darkest) | (median == brightest)) & ~flat
        rows, columns = rows[undecided], columns[undecided]
    return filtered


def detect(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phase one: the filtered image, and a mask of the pixels that the filter changed."""
    filtered = np.stack([adaptive_median(plane) for plane in pixels])
    return filtered, filtered != pixels


def roughness(guess: jax.Array, pixels: jax.Array, noisy: jax.Array) -> jax.Array:
    """Phase two's objective. Clean pixels keep their values, so their gradient is zero."""
    image = jnp.where(noisy, guess, pixels)
    down = jnp.sqrt(jnp.diff(image, axis=1) ** 2 + SMOOTHING)
    across = jnp.sqrt(jnp.diff(image, axis=2) ** 2 + SMOOTHING)
    return jnp.sum(down * (noisy[:, 1:] | noisy[:, :-1])) + jnp.sum(
        across * (noisy[:, :, 1:] | noisy[:, :, :-1])
    )


def tolerance(noisy: np.ndarray) -> float:
    return RMS_GRADIENT * float(np.sqrt(max(noisy.sum(), 1)))


def restore(filtered: np.ndarray, noisy: np.ndarray) -> jaxcg.Result:
    """Phase two, starting from the filtered image."""
    result = jaxcg.minimize(roughness, filtered, args=(filtered, noisy), tol=tolerance(noisy))
    return jax.block_until_ready(result)


def psnr(pixels: np.ndarray, clean: np.ndarray) -> float:
    """Peak signal-to-noise ratio, in decibels."""
    error = np.mean((np.asarray(pixels, np.float64) - clean) ** 2)
    return float(10 * np.log10(WHITE**2 / error)) if error else np.inf


def camera() -> Picture:
    from skimage import data

    return Picture(data.camera()[None].astype(np.float32))


def load(path: Path) -> Picture:
    with Image.open(path) as file:
        bits, tags = stored_bits(file), dict(getattr(file, "tag_v2", {}))
        frames = getattr(file, "n_frames", 1)
        image = ImageOps.exif_transpose(file)
    losses = [f"only the first of its {frames} frames is read"] if frames > 1 else []
    profile = image.info.get("icc_profile")
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image, np.float32)
        if image.mode == "F" or values.min() < 0 or values.max() > 65535:
            raise ValueError("its pixels have no fixed black and white; save it with 8 or 16 bits")
        # Pillow neither stretches a 12-bit TIFF, nor inverts a deep one in which white is zero.
        values = values * 65535 / 4095 if bits == 12 else values
        values = 65535 - values if tags.get(Tag.PhotometricInterpretation) == 0 else values
        return Picture(values[None] / 257, None, True, profile, losses)
    if bits > 8:
        losses.append(f"its {bits} bits per channel are read as 8")
    if image.mode in ("CMYK", "LAB"):
        losses.append(f"its {image.mode} colours are read as RGB, without a colour profile")
        profile = None
    alpha = np.asarray(image.convert("RGBA"))[..., 3] if image.has_transparency_data else None
    # A palette holds indices, not brightness, so it is expanded like any other colour mode.
    grey = image.mode in ("1", "L", "LA")
    values = np.asarray(image.convert("L" if grey else "RGBA"), np.float32)
    pixels = np.moveaxis(np.atleast_3d(values)[..., :3], -1, 0)
    return Picture(pixels, alpha, False, profile, losses)


def stored_bits(file: ImageFile.ImageFile) -> int:
    """The bits per channel in a TIFF, PNG or PPM file. Pillow reads all colour with 8."""
    if file.format == "TIFF":
        return int(np.max(file.tag_v2.get(Tag.BitsPerSample, 1)))
    decoding = file.tile[0].args if file.tile else None
    if file.format == "PPM" and isinstance(decoding, tuple) and isinstance(decoding[-1], int):
        return decoding[-1].bit_length()
    return 16 if file.format == "PNG" and ";16" in decoding else 8


def is_extreme(pixels: np.ndarray) -> np.ndarray:
    return (pixels == 0) | (pixels == WHITE)


def save(path: Path, panels: Sequence[np.ndarray], like: Picture) -> list[str]:
    """Write `panels` side by side, in the manner of `like`. Returns what the format cannot keep."""
    deep = like.deep and path.suffix.lower() in DEEP_FORMATS
    values = np.moveaxis(np.concatenate(panels, axis=2), 0, -1).clip(0, WHITE)
    scale, dtype = (257, np.uint16) if deep else (1, np.uint8)
    values = np.rint(values * scale).astype(dtype)
    if like.alpha is not None:
        values = np.dstack([values, np.tile(like.alpha, len(panels))])
    image = Image.fromarray(values[..., 0] if values.shape[-1] == 1 else values)
    image.save(path, **({"icc_profile": like.profile} if like.profile else {}))
    lost = ["16-bit depth"] if like.deep and not deep else []
    if like.profile and like.profile != saved_profile(path):
        lost.append("colour profile")
    return lost


def saved_profile(path: Path) -> bytes | None:
    try:
        with Image.open(path) as file:
            return file.info.get("icc_profile")
    except OSError:  # Pillow writes more formats than it reads
        return None


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("image", nargs="?", type=Path, help="default: scikit-image's camera")
    add("--noise", type=float, help="share of pixels to spoil first (camera: 0.7; yours: 0)")
    add("--output", type=Path, default=Path("restored.png"), help="before and after")
    add("--only-after", action="store_true", help="write the restored image alone")
    options = parser.parse_args(argv)
    share = options.noise if options.noise is not None else 0.0 if options.image else 0.7
    if not 0 <= share < 1:
        parser.error(f"--noise must be at least 0 and below 1, not {share}")
    try:
        picture = load(options.image) if options.image else camera()
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        parser.error(f"cannot read {options.image}: {getattr(error, 'strerror', None) or error}")
    if options.image and options.output.exists() and options.output.samefile(options.image):
        parser.error(f"that would overwrite {options.image}; choose another --output")
    if is_extreme(picture.pixels).all() and np.ptp(picture.pixels, axis=(1, 2)).any():
        parser.error(
            f"{options.image} is unsuitable: it has no shades, as in a dithered or 1-bit picture, "
            "so every pixel looks like noise"
        )
    for loss in picture.losses:
        print(f"Note on {options.image}: {loss}")

    spoiled = add_noise(picture.pixels, share)
    start = time.perf_counter()
    filtered, noisy = detect(spoiled)
    detected = time.perf_counter()
    result = restore(filtered, noisy)
    solved = time.perf_counter()
    restored = np.asarray(result.x)

    _, height, width = spoiled.shape
    print(f"{width} x {height} image, {noisy.mean():.0%} noisy, found in {detected - start:.2f} s")
    print(
        f"jaxcg: {noisy.sum():,} unknowns, {result.nit} iterations, {result.nfev} evaluations, "
        f"{solved - detected:.2f} s with compilation"
    )
    if not result.success:
        print(result.message)
    if noisy.any() and is_extreme(spoiled[~noisy]).mean() > 0.5:
        print("Note: most of this picture is pure black or white, where detail is taken for noise")
    if share:
        stages = {"noisy": spoiled, "median filter": filtered, "restored": restored}
        scores = (f"{name} {psnr(image, picture.pixels):.2f} dB" for name, image in stages.items())
        print("PSNR:", ", ".join(scores))
    elif not noisy.any():
        print("No salt-and-pepper noise found. To try the method on it, add some: --noise 0.5")
    panels = [restored] if options.only_after else [spoiled, restored]
    try:
        lost = save(options.output, panels, picture)
    except (OSError, ValueError) as error:
        parser.error(f"cannot write {options.output}: {getattr(error, 'strerror', None) or error}")
    remark = f", without the picture's {' or '.join(lost)}; try PNG" if lost else ""
    print(f"Wrote {options.output}{remark}")


if __name__ == "__main__":
    main()
