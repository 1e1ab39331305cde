"""The CUTEst problems against S2MPJ's translations of the SIF files, or against closed forms."""

import csv
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.cutest import problems
from benchmarks.cutest.problems.registry import BUILDERS

optiprofiler = pytest.importorskip("optiprofiler")

S2MPJ = Path(optiprofiler.__file__).parent / "problem_libs" / "s2mpj" / "src"
TABLE_PATH = Path(problems.__file__).parent.parent / "table1.csv"
TABLE = list(csv.DictReader(TABLE_PATH.read_text().splitlines()))

# S2MPJ's size parameters, where its default is too large, too small or not our shape.
SIZE_ARGUMENTS = {
    "ARGLINA": (7, 14),
    "ARGLINB": (7, 14),
    "BROYDNBDLS": (15,),
    "BRYBND": (15,),
    "CHNROSNB": (50,),
    "EIGENA": (4,),
    "ERRINROS": (50,),
    "FMINSRF2": (7,),
    "SPMSRTLS": (10,),
    "TRIDIA": (12,),
    "WOODS": (3,),
}

# For problems S2MPJ lacks: the value at the start, then points with their values.
CLOSED_FORMS = {
    "BROYDN7D": (
        499 + 250 * 2 ** (7 / 3),
        [([1, 2, 0, -1], sum(r ** (7 / 3) for r in (2, 2, 1, 4, 1, 1)))],
    ),
    "CHAINWOO": (
        1 + 19192 + 13515.1 + 497 * 7218,
        [([1] * 6, 1), ([0, 1, 2, 3, 1, 0], 1 + 232.4 + 201.9)],
    ),
    "DQDRTIC": (9998 * 201 * 9, [([0] * 4, 0), ([1, 2, 3, 4], 1301 + 2504)]),
    "EG3": (0, [([1, 2, 3, 4, 7], 98)]),
    # The start interpolates the measurements; at zero the value is the sum of their squares.
    "METHANOL": (0, [([0] * 12005, 5.01625659)]),
    "SINVALNE": (4.712389**2 / 4, [([0, 0], 0), ([np.pi / 2, 3], 400 + np.pi**2 / 16)]),
    "SROSENBR": (500 * 24.2, [([1] * 4, 0), ([2, 1, 0, 3], 901 + 901)]),
}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def oracle(name, monkeypatch):
    """S2MPJ's version of the problem."""
    monkeypatch.syspath_prepend(S2MPJ)
    key = "n3PK" if name == "N3PK" else name
    source = runpy.run_path(str(S2MPJ / "python_problems" / f"{key}.py"))
    problem = source[key](*SIZE_ARGUMENTS.get(name, ()))
    if name == "N3PK":
        # The SIF file squares every group; the translation defines the square and never applies it.
        problem.grftype = np.full(len(problem.objgrps), "gSQUARE", dtype=object)
    return problem


def reference(oracle, x):
    """Value and gradient of the objective or, if there is none, of the squared residuals."""
    if len(getattr(oracle, "objgrps", ())) or hasattr(oracle, "H"):
        value, gradient = oracle.fgx(x[:, None])
        return np.asarray(value).item(), np.ravel(gradient)
    residuals, jacobian = oracle.cJx(x[:, None])
    residuals = np.ravel(residuals)
    return residuals @ residuals, 2 * np.ravel(jacobian.T @ residuals)


def assert_agrees(evaluate, oracle, x, slack):
    value, gradient = evaluate(x)
    expected_value, expected_gradient = reference(oracle, x)
    assert np.isfinite(expected_value) and np.isfinite(expected_gradient).all()
    np.testing.assert_allclose(value, expected_value, rtol=1e-10, atol=1e-14)
    noise = slack + 1e-12 * max(1, np.abs(expected_gradient).max())
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-8, atol=noise)


@pytest.mark.parametrize("name", [name for name in problems.names() if name not in CLOSED_FORMS])
def test_matches_s2mpj(name, oracle):
    fun, x0 = BUILDERS[name](oracle.n)
    np.testing.assert_allclose(x0, oracle.x0.ravel(), rtol=1e-12, atol=1e-15)
    rng = np.random.default_rng(0)
    near = x0 + 0.1 * (1 + np.abs(x0)) * rng.uniform(-1, 1, (2, x0.size))
    evaluate = jax.jit(jax.value_and_grad(fun))
    # A saturated pump's energy is constant, but S2MPJ's slope is the root of a rounding error.
    slack = 1e-5 if name == "DALLASS" else 0
    for x in (x0, *near, rng.uniform(0.2, 1, x0.size)):
        assert_agrees(evaluate, oracle, x, slack)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_matches_closed_form(name):
    at_start, points = CLOSED_FORMS[name]
    fun, x0 = problems.load(name)
    assert jax.jit(fun)(x0) == pytest.approx(at_start, rel=1e-12)
    for point, value in points:
        fun, _ = BUILDERS[name](len(point))
        assert jax.jit(fun)(np.array(point, float)) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("name", problems.names())
def test_has_the_tabulated_size_and_keeps_the_dtype(name):
    fun, x0 = problems.load(name)
    assert x0.shape == (problems.DIMENSIONS[name],)
    assert x0.dtype == np.float64
    for dtype in (np.float32, np.float64):
        value = jax.eval_shape(fun, x0.astype(dtype))
        assert (value.shape, value.dtype) == ((), dtype)


def test_covers_the_table():
    assert [int(row["row"]) for row in TABLE] == list(range(1, 145))
    assert len(problems.names()) >= 135
    assert problems.names() == [row["name"] for row in TABLE if row["name"] in BUILDERS]
    assert set(problems.names()) == set(BUILDERS)


def test_every_departure_from_the_printed_table_has_a_note():
    for row in TABLE:
        assert row["note"].startswith("Omitted") == (row["name"] not in BUILDERS), row
        if (row["name"], row["dimension"]) != (row["printed_name"], row["printed_dimension"]):
            assert row["note"], row


def test_unknown_name_is_refused():
    with pytest.raises(KeyError, match="NOSUCH"):
        problems.load("NOSUCH")


@pytest.mark.parametrize(
    ("name", "n"),
    [("DIXMAANB", 10), ("CHAINWOO", 7), ("CHNROSNB", 51), ("EIGENA", 7), ("FMINSURF", 10)],
)
def test_impossible_size_is_refused(name, n):
    with pytest.raises(ValueError, match=f"not {n}"):
        BUILDERS[name](n)
