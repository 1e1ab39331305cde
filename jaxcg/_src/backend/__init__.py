"""All that knows XLA or a device. Nothing here changes a result by more than rounding.

Start at `platforms.py`, which gives a solve the form for its device: on a CPU `single_kernel.py`,
and on an accelerator the masks of `control_flow.py`.
"""
