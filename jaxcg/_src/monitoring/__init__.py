"""Watching a solve: history, callbacks and progress bars. A plain solve runs none of this.

Start at `watched_solve.py`.
"""
