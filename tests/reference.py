"""The paper and its textbook background in plain NumPy, sharing no code with jaxcg.

A rule takes the new gradient `g`, the old one `g0`, the old direction `d` and `y = g - g0`.
Numbers in brackets are the paper's equations.
"""

import numpy as np
from scipy.interpolate import CubicHermiteSpline


def b1(g, g0, d, y):  # (15)
    return -(g @ y) / (g0 @ d)


def b2(g, g0, d, y):  # (15)
    return -(y @ y) / (g0 @ d)


def t(g, g0, d, y):  # (17)
    return 2 * (g @ d) / (g0 @ d)


def printed(*vectors):  # (16)
    return t(*vectors) * b2(*vectors) - b1(*vectors)


def conjugate(*vectors):
    """(16) with the other sign, before any floor."""
    return t(*vectors) * b2(*vectors) + b1(*vectors)


def plus(rule):
    return lambda *vectors: max(0.0, rule(*vectors))


RULES = {
    "fr": lambda g, g0, d, y: (g @ g) / (g0 @ g0),  # (4)
    "hs": lambda g, g0, d, y: (g @ y) / (d @ y),  # (5)
    "cd": lambda g, g0, d, y: -(g @ g) / (g0 @ d),  # (6)
    "prp": lambda g, g0, d, y: (g @ y) / (g0 @ g0),  # (7)
    "dy": lambda g, g0, d, y: (g @ g) / (d @ y),  # (8)
    "ls": b1,  # (9)
    "hz": lambda g, g0, d, y: (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y),  # (10)
    "dk": lambda g, g0, d, y: (y - d * (y @ y) / (d @ y)) @ g / (d @ y),
}
RULES |= {f"{name}+": plus(RULES[name]) for name in ("prp", "hs", "ls")}
PUBLISHED = {
    "M1": b1,
    "M2": b2,
    "M3": printed,
    "M4": plus(printed),
    "DY": RULES["dy"],
    "HZ": RULES["hz"],
}


def direction(rule, g, g0, d):  # (19)
    return -g + rule(g, g0, d, g - g0) * d


def exact_iterations(rule, matrix, x, tol=1e-6):
    """How many iterations Algorithm 1 takes on x'Ax / 2 with exact steps."""
    g = matrix @ x
    d = -g
    for count in range(10_000):
        if np.linalg.norm(g) <= tol:
            return count
        x = x - (g @ d) / (d @ matrix @ d) * d
        g, g0 = matrix @ x, g
        d = direction(rule, g, g0, d)
    raise AssertionError("no convergence")


def is_strong_wolfe(f0, g0, f, g, move, c1, c2, slack=0.0):
    """(12) and (14) for the step `move`."""
    return f - f0 <= c1 * (g0 @ move) + slack and abs(g @ move) <= -c2 * (g0 @ move) * (1 + 1e-6)


def final_curvatures(moves, values, grads):
    """For each step, 0.6 of the way from its mean curvature to its cubic's at the end."""
    ratios = []
    for s, f0, f1, g0, g1 in zip(moves, values, values[1:], grads, grads[1:], strict=False):
        cubic = CubicHermiteSpline([0, 1], [f0, f1], [g0 @ s, g1 @ s])
        ratios.append(0.4 + 0.6 * cubic(1, nu=2) / ((g1 - g0) @ s))
    return np.clip(ratios, 0.3, 3)


def two_loop(g, moves, changes, base):
    """L-BFGS's `P g` from pairs given oldest first (Nocedal and Wright, Algorithm 7.4)."""
    pairs, weights = list(zip(moves, changes, strict=True)), []
    for s, y in reversed(pairs):
        weights.append((s @ g) / (s @ y))
        g = g - weights[-1] * y
    g = base @ g
    if pairs:
        s, y = pairs[-1]
        g = g * (s @ y) / (y @ base @ y)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        g = g + (weight - (y @ g) / (s @ y)) * s
    return g
