"""Watching a solve: history, callbacks and progress bars. A plain solve runs none of this.

A watched solve runs in stretches of a few steps, with a look at it after each. Start at
`stretches.py`. Outside `jit`, `host_loop.py` repeats them; inside, `compiled_loop.py` does.
"""
