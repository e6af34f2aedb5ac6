"""Lays out the split of the objective and of each constraint into f + chi."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Zero

from lcpg_model.frontend.naming import describe
from lcpg_model.frontend.rows import ALGEBRAIC
from lcpg_model.frontend.splitting import (
    Role,
    Splitter,
    SplitTerm,
    Summand,
    constraint_summands,
    objective_summands,
)
from lcpg_model.graph.affine import Affine
from lcpg_model.graph.graph import NONLINEAR
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.rows import RowKind
from lcpg_model.result import counted
from lcpg_model.session.session import Session

# So many constraints, and so many lines of each f and each chi, fill about two screens.
SHOWN_CONSTRAINTS = 12
SHOWN_TERMS = 6
# A model that is built in loops repeats itself, so only so many constraints, and so many terms of
# each function, are looked at. That bounds the time.
READ_CONSTRAINTS = 2_000
READ_TERMS = 200
# Each constant L takes an eigenvalue. Unless the solve needs them anyway, they are derived only
# for constraints of so many entries, in a model of so many multiplications.
DERIVED_ENTRIES = 20
DERIVED_WORK = 1_000_000
# The roles line up in a column, unless a term is wider than this.
ALIGNED_WIDTH = 48

_NO_CURVATURE = (Role.CONSTANT, Role.AFFINE, Role.CONCAVE)
_RESTATED = {
    Role.SQUARED: "A bound r on a norm is squared, so L is that of (norm^2 - r^2) / (2 r).",
    Role.PIECES: "A bound on a maximum or an absolute value is a bound on each of its pieces.",
}


class SplitReport:
    """The lines of `explain()` on the objective and the constraints."""

    def __init__(self, session: Session) -> None:
        self._session, self._source = session, session.compiled
        self._splitter = Splitter(session.compiled)

    def objective(self) -> list[str]:
        lines = [f"Objective: {describe(self._source.objective)}"]
        if self._source.sense < 0:
            lines.append("  Its negative is minimised.")
        parts, unread = self._parts(objective_summands(self._source))
        lines += _table(parts, unread)
        constant = self._constant(parts, unread, np.zeros(1, dtype=int), self._splitter.objective)
        return [*lines, f"  L    {constant}"]

    def constraints(self) -> list[str]:
        """Return the constraints under CVXPY's numbers. Of many, one stands for all of its form."""
        constraints, lines, covered = self._source.constraints, [], 0
        for first, *alike in _grouped(constraints)[:SHOWN_CONSTRAINTS]:
            lines += [f"Constraint {first}: {describe(constraints[first])}"]
            lines += self._constraint(first)
            if alike:
                lines.append(
                    f"  Not shown: {len(alike):,} more of this form, up to constraint {alike[-1]}."
                )
            covered += 1 + len(alike)
        if covered < len(constraints):
            lines.append(f"... and {counted(len(constraints) - covered, 'more constraint')}.")
        return lines

    def _constraint(self, number: int) -> list[str]:
        source = self._source
        constraint, blocks = source.constraints[number], source.rows[number]
        if isinstance(constraint, cp.FiniteSet):
            return ["  A choice among the set's members, which a search makes."]
        if blocks is None or (not isinstance(constraint, ALGEBRAIC) and constraint.is_dcp()):
            return ["  Convex, and kept as it is."]
        is_affine = all(source.graph.degree(block.vector) < NONLINEAR for block in blocks)
        if is_affine and constraint.expr.is_affine():
            return ["  Affine, and kept as it is."]

        parts, unread = self._parts(constraint_summands(constraint))
        notes = []
        if restatement := self._splitter.restatement(constraint):
            role, kept = restatement
            parts = [replace(p, role=role) if p.role.is_kept else p for p in parts] + kept
            notes.append(f"  {_RESTATED[role]}")
        if is_affine and restatement:
            return ["  Affine once each piece has its own inequality, and kept in that form."]
        lines = _table(parts, unread)

        if not isinstance(constraint, Equality | Zero):
            outputs = 1 + np.flatnonzero(source.owners[source.model.nonlinear_ids] == number)
            constant = self._constant(
                parts, unread, outputs, lambda: self._splitter.rows(constraint)
            )
            return [*lines, f"  L    {constant}", *notes]
        lines.append("  Here f + chi == 0, which holds only at the end of the solve.")
        if any(RowKind.SPLIT_EQUALITY in block.kinds for block in blocks):
            lines.append("  This is the split of its side <= 0. The other side is split likewise.")
        return lines

    def _parts(self, terms: list[Summand]) -> tuple[list[SplitTerm], int]:
        """Return the parts of the first terms, and the number of terms that were not looked at."""
        parts = [part for term in terms[:READ_TERMS] for part in self._splitter.parts(term)]
        return parts, max(len(terms) - READ_TERMS, 0)

    def _constant(
        self, parts: list[SplitTerm], unread: int, outputs: Array, rows: Callable[[], Affine]
    ) -> str:
        """Return the words for L. `outputs` are the function's places among the solver's own."""
        fixed = self._session.solver.settings.constants
        is_flat = all(part.role in (*_NO_CURVATURE, Role.KEPT) for part in parts) and not unread
        is_dear = outputs.size > DERIVED_ENTRIES or self._source.model.tape.work > DERIVED_WORK
        constant: float | None
        if fixed is not None:
            constant = fixed[outputs].max(initial=0.0)
        elif is_flat:
            constant = 0.0
        elif is_dear or unread:
            return "not derived at this size, unless step='fixed'"
        else:
            constant = self._splitter.curvature(rows())
        if constant is None:
            return "no global constant is known"
        return f"{constant:.6g}" + (", the largest of its entries" if outputs.size > 1 else "")


def _grouped(constraints: list[Any]) -> list[list[int]]:
    """Return the constraints' numbers. If they are many, those alike but for numbers are joined."""
    if len(constraints) <= SHOWN_CONSTRAINTS:
        return [[number] for number in range(len(constraints))]
    groups = defaultdict(list)
    for number, constraint in enumerate(constraints[:READ_CONSTRAINTS]):
        groups[re.sub(r"\d[\d.]*(e[-+]\d+)?", "", describe(constraint))].append(number)
    return list(groups.values())


def _table(parts: list[SplitTerm], unread: int) -> list[str]:
    """Return the lines of f, and then those of chi."""
    widths = (len(part.text) for part in parts)
    width = max((each for each in widths if each <= ALIGNED_WIDTH), default=0)
    lines = []
    for name, is_kept in (("f", False), ("chi", True)):
        own = [part for part in parts if part.role.is_kept == is_kept]
        texts = [f"{part.text:<{width}}   {part.role.value}" for part in own[:SHOWN_TERMS]]
        if len(own) > SHOWN_TERMS:
            texts.append(f"... and {counted(len(own) - SHOWN_TERMS, 'more term')}")
        first, *others = texts or ["none so far" if unread else "none"]
        lines += [f"  {name:<4} {first}", *(f"       {text}" for text in others)]
    if unread:
        lines.append(f"  Not looked at: {counted(unread, 'further term')}.")
    return lines
