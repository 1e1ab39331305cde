import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compiles(request):
    """These problems are tiny, so optimising their machine code would be most of the run.

    The hard cases are still compiled as users compile them.
    """
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, request.path.stem != "test_hard_cases")
    yield
    jax.config.update(name, before)
