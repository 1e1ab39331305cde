"""`conjugate_gradient`, the optax optimizer, and the state that its users store.

Start at `optimizer.py`.
"""
