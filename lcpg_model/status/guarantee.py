"""Words `Result.guarantee`: what held along the way, and what was searched."""

import math

from lcpg_model.local.incumbent import Iterate
from lcpg_model.model.code import differenced
from lcpg_model.ops.code.framework import Differentiated
from lcpg_model.session.session import Session
from lcpg_model.verify.findings import Findings


def guarantee(session: Session, findings: Findings) -> str:
    source, best, iterate = session.compiled, findings.best, findings.best.iterate
    if iterate is None or not iterate.feasible:
        return "None: no feasible point was reached."
    if session.options.gap and findings.bound > -math.inf:
        return "Every point reported is feasible. The bound is global, in floating point."

    searched = f" Search: {findings.search}." if findings.search else ""
    if source.has_integers:
        return f"Every point reported is feasible and whole, and better than the last.{searched}"
    if best.is_conic:
        held = "hold" if iterate.inside else "hold only to the conic solver's tolerance"
        return f"One conic solve of the whole convex model. Its nonlinear inequalities {held}."

    sentences = [_path(session, iterate)]
    if best.is_certified and iterate.checked and not source.model.is_convex:
        sentences.append(f"Second order: {iterate.checked}.")
    return " ".join(sentences + _caveats(session, iterate)) + searched


def _path(session: Session, iterate: Iterate) -> str:
    if not (iterate.is_monotone and iterate.inside):
        return (
            "Exact penalty or multipliers: constraints without interior hold to tolerance at the "
            "end, and the objective may rise on the way; once the other nonlinear inequalities "
            "hold, they do at every iterate."
        )
    ending = "." if session.options.is_stochastic else ", and the objective never rises."
    return "Feasible path: every iterate from the first feasible one on is feasible" + ending


def _caveats(session: Session, iterate: Iterate) -> list[str]:
    """Return a sentence for each way in which stationarity is weaker than usual."""
    source, caveats = session.compiled, []
    if source.model.sides.under_smooth:
        caveats.append(
            "A kink lies inside a smooth function, so stationarity is for one choice of "
            "subgradients, and a descent direction may remain."
        )
    if any(isinstance(batch.op, Differentiated) for batch in source.model.tape.batches):
        caveats.append(
            "If a network has kinks, as with ReLU, stationarity is for the slopes that its "
            "framework chooses there, and a descent direction may remain."
        )
    if differenced(session.nlp):
        caveats.append("Stationarity rests on differences of the values of users' code.")
    if error := source.smoothing_error(iterate.duals):
        caveats.append(
            f"Type-III certificate: the residuals are for nu-subgradients with nu = {error:.1e}, "
            "and the unsmoothed constraints hold."
        )
    return caveats
