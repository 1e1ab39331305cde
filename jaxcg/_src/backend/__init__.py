"""All that knows XLA or a device. Nothing here changes a result by more than rounding.

Start at `single_kernel.py`, which makes a small solve one CPU kernel.
"""
