"""Nonconvex models, each with the CVXPY loop that a competent user would write for it.

The set is held out. It measures the solver against those loops, so no rule or constant of the
solver may be tuned on it.

Each function in `PAIRS` builds fresh, seeded data and returns a `Pair` whose start is feasible. The
score of a method is `problem.objective.value` after it has run. A loop builds its own convex
problems, so its time includes their compilation, as the solver's time does.

The module `dynamics` holds further held-out models, which have reference values and no loops.
`dynamics_peers` poses those for callback solvers.
"""

from collections.abc import Callable

from benchmarks.models.held_out import control, penalties, rank, wireless
from benchmarks.models.pair import Pair

_MODELS: list[Callable[[], Pair]] = [
    control.decentralised_frequency_control,
    control.polytopic_decay_rate,
    wireless.wiretap_secrecy_rate,
    wireless.cognitive_broadcast_rate,
    wireless.multicast_least_power,
    wireless.multigroup_max_min_sinr,
    rank.low_order_step_response,
    rank.low_dimensional_embedding,
    penalties.sparse_lowpass_filter,
    penalties.blocky_image,
]

PAIRS: dict[str, Callable[[], Pair]] = {model.__name__: model for model in _MODELS}
