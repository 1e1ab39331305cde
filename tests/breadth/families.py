"""Functions of every family that JAX has. Each family gives a list of arrays for six numbers.

They are smooth near `CENTRE`, whose entries are distinct and lie between 0 and 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax import scipy as jsp
from jax.experimental import sparse

CENTRE = np.array([0.62, 0.14, 0.87, 0.33, 0.46, 0.73])
KNOTS = np.array([0.0, 0.23, 0.54, 0.8, 1.0])
PICKS = np.array([4, 0, 4, 2])


def each(module, names, *operands):
    return [getattr(module, name)(*operands) for name in names.split()]


def positive_definite(x):
    return jnp.diag(x[:3] + jnp.arange(2.0, 5)) + jnp.outer(x[3:], x[3:])


def arithmetic(x):
    """Small enough, and made of such parts, that a CPU runs it as one kernel."""
    y, grid = x[::-1] + 1, x.reshape(2, 3)
    return [
        *each(jnp, "arccos arctanh cbrt exp2 expm1 log10 log1p sinc sinh tan abs reciprocal", x),
        *each(jnp, "arctan2 hypot logaddexp power maximum divide outer kron dot append", x, y),
        *each(jnp, "mean std var prod ptp nansum nanmean diff gradient trapezoid", x),
        *each(jnp, "tril flip trace diagonal transpose", grid),
        *each(nn, "softplus sigmoid silu gelu elu selu mish relu log_sigmoid squareplus", x),
        *each(nn, "softmax log_softmax logsumexp standardize glu hard_tanh", x),
        jnp.interp(x, KNOTS, KNOTS**2),
        jnp.interp(KNOTS[1:4], jnp.linspace(0, 1, 6), x),
        x * jnp.searchsorted(KNOTS, x) + jnp.digitize(x, KNOTS),
        jnp.where(x > 0.5, x, x**2) + jnp.clip(x, 0.2, 0.8) + jnp.roll(x, 2),
        jnp.polyval(x, y) + jnp.pad(x, 1, "reflect")[:6],
        jnp.einsum("ij,kj->ik", grid, grid) + jnp.cross(*grid).sum(),
        x[PICKS] + x.at[PICKS].add(y[:4])[:4] + nn.one_hot(PICKS, 6) @ x,
    ]


def ordering(x):
    return [
        *each(jnp, "sort median cumsum cumprod cov unwrap", x),
        *each(lax, "cummax cumlogsumexp", x),
        *each(jnp, "convolve correlate polymul", x, x[:3]),
        x[jnp.argsort(x)] * jnp.partition(x, 2)[2] + jnp.quantile(x, 0.3),
        x[jnp.unique(jnp.digitize(x, KNOTS), size=3)],
        x[jnp.nonzero(x > 0.5, size=3)[0]] * lax.top_k(x, 3)[0],
        jnp.histogram(x, KNOTS, weights=x)[0] + jnp.bincount(PICKS, x[:4], length=5)[:4],
        jnp.piecewise(x, [x < 0.5], [jnp.sin, jnp.cos]) + jnp.isin(jnp.arange(6), PICKS),
        jax.ops.segment_max(x[:4], PICKS // 4, 2),
        x.at[PICKS].max(x[:4] / 2),
        jnp.fft.irfft(jnp.fft.rfft(x) ** 2) + jnp.fft.fft2(x.reshape(2, 3)).real.ravel(),
    ]


def linear_algebra(x):
    matrix = positive_definite(x)
    return [
        *each(jnp.linalg, "cholesky det eigvalsh inv norm pinv svdvals", matrix),
        jnp.linalg.solve(matrix, x[:3]) + jnp.linalg.slogdet(matrix)[1],
        jnp.linalg.qr(matrix)[1],
        jsp.linalg.lu(matrix)[2] + jsp.linalg.toeplitz(x[:3]),
        jsp.linalg.cho_solve(jsp.linalg.cho_factor(matrix), x[:3]),
        jsp.sparse.linalg.cg(matrix, x[:3], tol=1e-14)[0],
    ]


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


def control(x):
    image = x.reshape(1, 1, 6)
    return [
        lax.cond(x[0] > 0.5, jnp.sin, jnp.cos, x) + lax.switch(x.argmin(), [jnp.exp, jnp.tan], x),
        lax.scan(lambda total, v: (total * v + 1, total), x[0], x)[1],
        lax.fori_loop(0, 3, lambda _, v: jnp.cos(v), x) + lax.map(jnp.square, x),
        lax.associative_scan(jnp.multiply, x),
        lax.custom_root(
            lambda y: y**3 - x, x, lambda *_: jnp.cbrt(x), lambda line, b: b / line(jnp.ones(6))
        ),
        lax.custom_linear_solve(lambda v: (1 + x) * v, x, lambda _, b: b / (1 + x), symmetric=True),
        lax.conv(image, image[..., :2], (1,), "SAME"),
        lax.reduce_window(x, 0.0, lax.add, (2,), (2,), "VALID"),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, (x.argmax(),), (2,)), (1,)),
        jax.checkpoint(lambda v: nn.softplus(jnp.sin(v)))(x) + cube(x),
    ]


def special(x):
    return [
        *each(jsp.special, "digamma entr erf erfinv expit gammaln i0e logit ndtr", x),
        *each(jsp.special, "xlogy rel_entr", x, x[::-1]),
        *(law.logpdf(x) for law in (jsp.stats.norm, jsp.stats.cauchy, jsp.stats.logistic)),
        jsp.stats.gamma.logpdf(x, 2.0) + jsp.stats.t.logpdf(x, 3.0),
        jsp.stats.poisson.logpmf(2, x),
        jsp.signal.convolve2d(x.reshape(2, 3), x[:4].reshape(2, 2)),
        jsp.ndimage.map_coordinates(x, [4 * x], order=1),
        jsp.interpolate.RegularGridInterpolator((KNOTS,), KNOTS**2)(x[:, None]),
        jsp.fft.dct(x),
        jax.image.resize(x, (4,), "cubic"),
    ]


def sampling_and_sparse(x):
    first, second = random.split(random.key(0))
    dense = np.triu(np.add.outer(CENTRE, CENTRE), 3)
    pattern = np.array([[0, 1], [2, 2], [5, 0]])
    return [
        x * random.normal(first, (6,)) + random.uniform(second, (6,), maxval=x),
        jnp.where(random.bernoulli(first, 0.5, (6,)), x, 0) + random.permutation(second, x),
        x[random.categorical(first, jnp.zeros(6), shape=(6,))],
        sparse.BCOO.fromdense(dense, nse=6) @ x + sparse.BCSR.fromdense(dense, nse=6) @ x,
        sparse.BCOO((x[:3], pattern), shape=(6, 6)) @ x,
        sparse.sparsify(lambda m: (2 * m.T) @ x)(sparse.BCOO((x[3:], pattern), shape=(6, 6))),
    ]


def high_primitives(x):
    """What JAX 0.12 expands only when it compiles, by default or with its upgrade flags."""
    root = lax.custom_root(
        lambda y: y**3 - x, x, lambda *_: jnp.cbrt(x), lambda line, b: b / line(jnp.ones(6))
    )
    return [jnp.interp(x, KNOTS, KNOTS**2), root, nn.softplus(x), jax.checkpoint(jnp.sin)(cube(x))]


FAMILIES = [arithmetic, ordering, linear_algebra, control, special, sampling_and_sparse]
