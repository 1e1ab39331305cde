"""Time to a verified solution, beside every peer: `python -m benchmarks.speed`."""
