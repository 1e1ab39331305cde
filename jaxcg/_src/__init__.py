"""The implementation. Only the names in `jaxcg/__init__.py` are public.

A folder imports only from those below it:

    adapters/                    optax's and SciPy's interfaces
    batch/                       many problems in one call
    minimize.py, solver.py       the front door
    monitoring/, derivatives/    what wraps a solve
    core/                        the state, one trip, and the loop around it
    algorithm/, backend/         the mathematics; all that knows XLA
    support/                     pytree algebra, tracing and the compile cache

Start at `core/trip.py`.
"""
