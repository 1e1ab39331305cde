"""The mathematics, with no compiler trick and no loop.

Start at `direction.py`, which forms `d = -P g + beta d` from `beta.py`, and `memory.py` or
`curvature.py`. Then `line_search.py` finds a step along it, and `stopping.py` says when to end, by
default on the evidence of `verdict.py`. `box.py` has what bounds add.
"""
