"""The one solver that every entry point runs: its options, state, two loops and result.

Start at `loop.py`. The inner loop repeats a trip, which is one evaluation and what follows from it,
in `descent.py`. The outer loop adds the rare decision of `decision.py`.
"""
