"""Finds a few constraints that cannot be met together."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.endings.proofs import Verdict, ask_clarabel
from lcpg_model.errors import ModelError
from lcpg_model.frontend.cones import excess
from lcpg_model.frontend.cvxpy_internals import values_preserved
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.options import Options
from lcpg_model.session import Session

# The search may take as long as the solve did, and this many seconds more.
SPARE_TIME = 1.0
# An entry takes part if its violation or its multiplier is this share of the largest.
PART = 1e-6
# The test of a nonconvex set of constraints. One that fails takes all its steps, so a hasty test is
# tried first, and holds if its result passes one full test. On inequalities it saves more by
# keeping to first-order steps, as the paper's levels do.
FULL, HASTY = Options(max_iter=400), Options(max_iter=20)
HASTY_ON_INEQUALITIES = Options(max_iter=60, levels="harmonic")
SHOWN_CONSTRAINTS, SHOWN_ENTRIES = 8, 4


@dataclass
class Conflict:
    members: list[int] = field(default_factory=list)  # positions among the problem's constraints
    weights: dict[int, Array] = field(default_factory=dict)  # of each entry's part in it
    certificate: dict[int, list[Any]] = field(default_factory=dict)
    is_minimal: bool = False

    def describe(self, constraints: list[Any]) -> str:
        if not self.members:
            return ""
        parts = [
            f"constraint {at} ({describe(constraints[at], 70)}{_entries(self.weights.get(at))})"
            for at in self.members[:SHOWN_CONSTRAINTS]
        ]
        more = len(self.members) - len(parts)
        listed = "; ".join(parts) + (f"; and {more} more" if more else "")
        return f" In conflict{'' if self.is_minimal else ', perhaps not all needed'}: {listed}."


def _entries(weights: Array | None) -> str:
    if weights is None or weights.size < 2 or not weights.max() > 0:
        return ""
    places = np.argwhere(weights > PART * weights.max()).tolist()
    shown = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:SHOWN_ENTRIES]]
    more = ", ..." if len(places) > SHOWN_ENTRIES else ""
    return f", at {'entry' if len(places) == 1 else 'entries'} {', '.join(shown)}{more}"


def _deadline(session: Session) -> float:
    now = time.time()
    return min(2 * now - session.started + SPARE_TIME, session.started + session.options.time_limit)


def _pruned(members: list[int], fails: Callable[[list[int]], bool], deadline: float) -> Conflict:
    """Drops whatever the rest fail without: halves at first, then single ones."""
    chunk = max(len(members) // 2, 1)
    while True:
        for part in [members[i : i + chunk] for i in range(0, len(members), chunk)]:
            if time.time() > deadline:
                return Conflict(members)
            if fails(rest := [member for member in members if member not in part]):
                members = rest
        if chunk == 1:
            return Conflict(members, is_minimal=True)
        chunk //= 2


def proven_conflict(session: Session, convex: list[int], verdict: Verdict) -> Conflict:
    """Among the convex constraints, which Clarabel has found infeasible."""
    source, proof = session.compiled, dict(zip(convex, verdict.duals))

    def sizes(duals: list[Any]) -> Array:
        return np.abs(dense(duals[0])) if duals and duals[0] is not None else np.ones(1)

    def fails(members: list[int]) -> bool:
        own = ask_clarabel(
            cp.Minimize(0), [source.constraints[at] for at in members], source.layout
        )
        if own.status == cp.INFEASIBLE:
            proof.clear()
            proof.update(zip(members, own.duals))
        return bool(own.status == cp.INFEASIBLE)

    deadline, most = (
        _deadline(session),
        max((sizes(d).max(initial=0) for d in proof.values()), default=0),
    )
    used = [at for at in convex if sizes(proof[at]).max(initial=0) > PART * most]
    found = _pruned(used if len(used) < len(convex) and fails(used) else convex, fails, deadline)
    return replace(found, weights={at: sizes(proof[at]) for at in found.members}, certificate=proof)


def local_conflict(session: Session, x: Array) -> Conflict:
    """Starts from those that the least violating point `x` breaks. While they can be met, it adds
    the worst of those which that breaks in turn.
    """
    source, deadline = session.compiled, _deadline(session)

    def violations(at: Array) -> dict[int, Array]:
        with values_preserved(source.layout.variables):
            source.layout.assign(at, source.layout.variables)
            found = [np.nan_to_num(np.maximum(excess(c), 0), nan=1.0) for c in source.constraints]
        most = max((part.max(initial=0) for part in found), default=0)
        return {i: part for i, part in enumerate(found) if part.max(initial=0) > PART * most}

    def meeting(members: list[int], test: Options = FULL) -> Array | None:
        layout, limit = source.layout, max(deadline - time.time(), 1e-3)
        problem = cp.Problem(cp.Minimize(0), [source.constraints[at] for at in members])
        with values_preserved(layout.variables):
            layout.assign(x, layout.variables)
            try:
                own = Session(problem, replace(test, time_limit=limit))
                iterate = own.run(0, lambda iterate, record: iterate.feasible).iterate
            except ModelError:
                return None
            if iterate is None or not iterate.feasible:
                return None
            own.compiled.layout.assign(iterate.x, own.compiled.layout.variables)
            return layout.start()

    weights = violations(x)
    members = list(weights)
    while (point := meeting(members)) is not None:
        broken = violations(point)
        added = sorted(broken.keys() - members, key=lambda at: -broken[at].max())[
            : len(members) + 1
        ]
        if not added or time.time() > deadline:
            return Conflict(list(weights), weights)
        members = sorted(members + added)

    def fails(test: Options, rest: list[int]) -> bool:
        return meeting(rest, test) is None and time.time() < deadline

    hasty = HASTY_ON_INEQUALITIES if session.model.is_monotone else HASTY
    found = _pruned(members, partial(fails, hasty), deadline)
    if found.members != members and not fails(FULL, found.members):
        found = _pruned(members, partial(fails, FULL), deadline)
    return replace(found, weights=weights, is_minimal=found.is_minimal and time.time() < deadline)
