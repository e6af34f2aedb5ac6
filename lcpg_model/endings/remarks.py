"""Sentences that name the variables or atoms behind an ending."""

import numpy as np

from lcpg_model.autodiff.tape import Tape
from lcpg_model.frontend.compiled import Compiled
from lcpg_model.frontend.layout import SHOWN_NAMES
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array, largest

# A variable has run off if it has grown by this factor, and by the square root of the most of any.
RUN_OFF = 1e3
# An argument is on the edge of its domain within this share of its terms, or of 1. A power that is
# flat there never comes closer than the second.
ON_EDGE, NEAR_FLAT_EDGE = 1e-8, 1e-2


def run_off(source: Compiled, start: Array, x: Array) -> str:
    """Those that have grown, unless a point with their start's value is just as good."""
    growth, model = np.abs(x) / np.maximum(np.abs(start), 1.0), source.model.for_run()
    if largest(growth) <= RUN_OFF:
        return ""
    has_grown, end = growth >= min(largest(growth) ** 0.25, RUN_OFF), model.evaluate(x)
    for entry in np.flatnonzero(has_grown)[:SHOWN_NAMES]:
        back = model.probe(np.where(np.arange(x.size) == entry, start, x))
        if back and back.objective <= end.objective:
            has_grown[entry] = (model.excess(back.rows) > model.excess(end.rows)).any()
    return f" Running off: {source.layout.names(has_grown)}." if has_grown.any() else ""


def pole(source: Compiled, x: Array) -> str:
    model = source.model.for_run()
    slopes = np.nan_to_num(np.abs(model.linearize(model.evaluate(x)).gradient), nan=np.inf)
    if not slopes.any():
        return ""
    return f" Running into a pole: {source.layout.names(slopes >= slopes.max() / RUN_OFF)}."


def plateau(source: Compiled, is_idle: Array | None) -> str:
    if is_idle is None or not is_idle.any():
        return ""
    return (
        " It lies on a plateau, where the objective does not depend on "
        f"{source.layout.names(is_idle)}. A lower point may lie beyond it: try another start."
    )


def implied_domain(source: Compiled, x: Array) -> str:
    model = source.model
    for domain in source.domains:
        vector = domain.vector
        if not domain.closed:
            continue
        tape = Tape(source.graph, vector)
        values = tape.run(x).values
        near = NEAR_FLAT_EDGE if domain.is_convention else ON_EDGE
        on_edge = tape.outputs(values) <= near * np.maximum(tape.outputs.magnitudes(values), 1.0)
        if vector.sources == [0] and vector.is_selection:  # the user's own bound may be as tight
            limits = np.where(
                vector.weights > 0,
                *(side.limit[vector.columns] for side in (model.lower, model.upper)),
            )
            on_edge &= vector.weights * limits + vector.offset < 0
        if on_edge.any():
            reason = ", which CVXPY restricts to a nonnegative argument" * domain.is_convention
            return f" The answer rests on the implied domain of {describe(domain.origin)}{reason}."
    return ""
