"""Derivatives of a solution, attached to a result after its solve.

Start at `implicit.py`. Its linear system is solved in `hessian/`.
"""
