"""Solve `H v = b` at a minimum, however `H` is scaled and even if it is singular, or answer NaN.

Start at `solve.py`.
"""
