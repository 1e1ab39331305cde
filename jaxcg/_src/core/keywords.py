"""A better error than Python's for a keyword that SciPy's users will type."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Output = TypeVar("Output")


def refuses_bounds(function: Callable[Parameters, Output]) -> Callable[Parameters, Output]:
    """For an entry point that takes `lower` and `upper`. Its signature stays as it is."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **keywords: Parameters.kwargs) -> Output:
        if "bounds" in keywords:
            raise TypeError(
                "There is no option bounds: use lower and upper, each a number or shaped like the "
                "variables. For SciPy's list of pairs: lower, upper = map(list, zip(*bounds))."
            )
        return function(*args, **keywords)

    return wrapper
