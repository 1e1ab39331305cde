"""Many problems in one call, over CPU cores, vmapped lanes or a mesh of devices.

Start at `minimize.py`; `schedules.py` chooses how the problems share a device.
"""
