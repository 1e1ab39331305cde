"""The non-negative example agrees with an active-set method, down to which amounts are zero."""

import numpy as np
import pytest
import scipy.optimize

skimage = pytest.importorskip("skimage")

from examples import nonnegative  # noqa: E402


def test_stains_match_scipy_nnls():
    absorbed = nonnegative.absorbance(skimage.data.immunohistochemistry()[::32, ::32])
    result = nonnegative.separate(absorbed)
    pixels = absorbed.reshape(-1, 3)
    expected = np.array([scipy.optimize.nnls(nonnegative.STAINS.T, pixel)[0] for pixel in pixels])
    found = np.asarray(result.x).reshape(-1, 3)

    assert result.success and (expected == 0).any()
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_array_equal(found == 0, expected == 0)
