"""The one solver that every entry point runs: its options, state, trip, loop and result.

Start at `trip.py`.
"""
