"""`scipy_method`, a method for `scipy.optimize.minimize`.

Start at `method.py`. `checked.py` chooses between the two loops in `loop.py`.
"""
