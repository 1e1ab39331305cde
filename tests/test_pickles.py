"""What users pickled with a release still loads, whole, and new pickles name only `jaxcg`."""

import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests import stored

FIXTURES = sorted((Path(__file__).parent / "fixtures" / "pickles").glob("*.pickle"))


@pytest.fixture(params=FIXTURES, ids=lambda path: path.stem)
def old(request):
    with jax.enable_x64(True):
        return {k: pickle.loads(v) for k, v in pickle.loads(request.param.read_bytes()).items()}


@pytest.mark.parametrize("name", stored.MEMORIES)
def test_optax_state_goes_on_training(old, name):
    params, state = old[f"optax {name}"]
    assert type(state) is jaxcg.ConjugateGradientState and state.count == 3
    assert_allclose(state.value, stored.loss(params))
    params, state = stored.train(stored.MEMORIES[name][1], params, state, 30)
    assert_allclose(params["w"], 2, atol=1e-5)


@pytest.mark.parametrize("name", stored.MEMORIES)
def test_solver_goes_on_from_its_state(old, name):
    solver, state = old[f"solver {name}"]
    assert type(state) is jaxcg.State and state.nit == 2 and state.x["label"] == "kept"
    assert_allclose(state.fun, stored.loss(state.x))
    end = solver.run(state)
    assert end.status == jaxcg.Status.SUCCESS and 2 < end.nit <= 77
    assert np.linalg.norm(end.jac["w"]) <= 1e-9


def test_results_are_whole(old):
    result, iterate, found = old["result"], old["iterate"], old["multistart"]
    assert type(result) is jaxcg.Result and type(result.history) is jaxcg.History
    assert result.success and result.message.startswith("Converged")
    assert_allclose(result.history.fun[0], stored.loss(stored.start(6)))
    assert result.history.fun[result.nit] == result.fun
    assert type(iterate) is jaxcg.Iterate and iterate.fun == result.history.fun[1]
    assert [minimum.count for minimum in found.minima()] == [m.count for m in old["minima"]]
    assert found.best.fun == old["minima"][0].fun


def test_options_and_functions_are_todays(old):
    assert old["method"] == jaxcg.Method("hz", jaxcg.StrongWolfe(c2=0.3, width=2), False, 4)
    for name in ("M1", "M2", "M3", "DY", "HZ"):
        assert old[f"published {name}"] == jaxcg.published(name)
    assert old["products"].curvature == -1 and old["status"] is jaxcg.Status.MAXFEV
    assert all(function is getattr(jaxcg, function.__name__) for function in old["functions"])
    assert old["partial"].func is jaxcg.minimize


def test_new_pickles_name_no_private_module(old):
    solver = jaxcg.Solver(stored.loss)
    fresh = {"state": solver.step(solver.init(stored.start(3))), "M4": jaxcg.published("M4")}
    for name, value in (old | fresh).items():
        data = pickle.dumps(value)
        texts = [arg for _, arg, _ in pickletools.genops(data) if isinstance(arg, str)]
        assert not [text for text in texts if text.startswith("jaxcg.")], name
        copy = pickle.loads(data)
        if isinstance(value, jaxcg.Method):
            assert copy == value
        elif name.startswith("solver"):
            jax.tree.map(assert_array_equal, copy[1], value[1])
        elif name in ("state", "result", "multistart") or name.startswith("optax"):
            jax.tree.map(assert_array_equal, copy, value)
