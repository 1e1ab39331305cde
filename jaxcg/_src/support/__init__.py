"""Tools that know nothing of optimisation: pytree algebra, tracing and the compile cache.

Start at `vectors.py`, which nearly every other module uses.
"""
