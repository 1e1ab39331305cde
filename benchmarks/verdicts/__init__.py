"""Whether `success` is true on randomly drawn problems. Start at `draw.py`, then `judge.py`."""
