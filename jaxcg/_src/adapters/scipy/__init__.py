"""`scipy_method`, a method for `scipy.optimize.minimize`.

Start at `method.py`.
"""
