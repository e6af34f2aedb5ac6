"""Nonconvex models from control, wireless and trading, each with a hand-written CVXPY loop.

These pairs were used to develop the solver, unlike those of `held_out`. Each function in `PAIRS`
builds fresh, seeded data and returns a `Pair`. A loop builds its own convex problems, so its time
includes their compilation, as the solver's time does.
"""

from collections.abc import Callable

from benchmarks.models.hand_loops import feedback, mimo, trading
from benchmarks.models.pair import Pair

_MODELS: list[Callable[[], Pair]] = [
    mimo.mimo_covariances,
    feedback.h_infinity_feedback,
    feedback.h2_feedback,
    trading.root_costs_first_month,
    trading.root_costs_from_holdings,
]

PAIRS: dict[str, Callable[[], Pair]] = {model.__name__: model for model in _MODELS}
