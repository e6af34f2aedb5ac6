"""Matrix models against the last release, plain NumPy loops and IPOPT."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import race
from benchmarks.harness.figures import Figure, Findings
from benchmarks.harness.measure import finished, fresh
from benchmarks.harness.needs import need
from benchmarks.models import matrices
from benchmarks.models.parts import Builder
from benchmarks.sections import release
from benchmarks.sections.release_versions import versions

LIMIT = 120.0  # seconds
DISC_SEEDS = 10
# A plain loop ends once a step moves no entry by more than this, which gives the listed values.
AT_REST = 1e-6


def run() -> Findings:
    need("cyipopt")
    race.lcpg(*matrices.small_rank_two())  # a warm-up
    ours = {name: _fastest(build) for name, build in matrices.MODELS.items()}
    solved = sum(a.status == "optimal" and a.excess <= race.ACCURACY for a in ours.values())
    figures = [Figure(f"optimal at the value, of {len(ours)}", solved, "", ">=", len(ours))]
    with versions(release.COMMIT) as (_, earlier):
        for name in matrices.INEQUALITIES:
            request = {"model": "matrices", "arguments": {"name": name}, "options": {}}
            figures += _against(
                name, ours[name].seconds, "release", earlier(request)["seconds"], 0.1
            )
    for name, loop in LOOPS.items():
        figures += _against(name, ours[name].seconds, "NumPy loop", loop(), 3)
    discs = race.races(
        {str(s): partial(matrices.discs_under_nested_maxima, s) for s in range(DISC_SEEDS)}
    )
    figures += _against("discs", discs[0].ours.seconds, "IPOPT", discs[0].rival.seconds, 2)
    means = [
        statistics.fmean(getattr(r, who).objective for r in discs) for who in ("ours", "rival")
    ]
    figures.append(
        Figure(f"discs: mean of {DISC_SEEDS} instances", means[0], peers={"IPOPT": means[1]})
    )
    large = finished(
        fresh(lambda posed: race.lcpg(*posed), LIMIT, matrices.completion_under_a_budget)
    )
    seconds = large.value.seconds if large.value.converged else large.value.ending
    figures.append(Figure("300 x 300 completion: time", seconds, "s", target=LIMIT))
    figures.append(Figure("300 x 300 completion: peak memory", large.memory, "GB", target=1.0))
    table = [
        {
            "model": name,
            "status": a.status,
            "relative excess": a.excess,
            "iterations": a.iterations,
            "s": a.seconds,
        }
        for name, a in ours.items()
    ]
    return Findings(figures, table)


def _fastest(build: Builder) -> race.Attempt:
    attempts = [race.lcpg(*build())]
    while len(attempts) < race.REPEATS and attempts[0].seconds < 2 * race.SHORT:
        attempts.append(race.lcpg(*build()))
    return min(attempts, key=lambda attempt: attempt.seconds)


def _against(name: str, ours: float, peer: str, theirs: float, target: float) -> list[Figure]:
    return [
        Figure(f"{name}: time", ours, "s", peers={peer: theirs}),
        Figure(f"{name}: time over the {peer}'s", ours / theirs, "x", target=target),
    ]


def _proximal_gradient(
    X: np.ndarray, residuals: Callable[[np.ndarray], np.ndarray], prox: Callable[..., np.ndarray]
) -> float:
    """Seconds for the Cauchy loss, whose Lipschitz constant is 2."""
    began = time.perf_counter()
    while True:
        r = residuals(X)
        X, before = prox(X - r / (1 + r * r)), X
        if np.abs(X - before).max() < AT_REST:
            return time.perf_counter() - began


def _nuclear_loop() -> float:
    def shrink(Y: np.ndarray) -> np.ndarray:
        left, values, right = np.linalg.svd(Y)
        return left * np.maximum(values - matrices.NUCLEAR_WEIGHT / 2, 0) @ right

    M, seen = matrices.ratings(50)
    return min(_proximal_gradient(0 * M, lambda X: seen * (X - M), shrink) for _ in range(3))


def _psd_loop() -> float:
    def project(Y: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(Y)
        return vectors * np.maximum(values, 0) @ vectors.T

    M = matrices.noisy_gram_matrix()
    return _proximal_gradient(np.eye(len(M)), lambda X: X - M, project)


LOOPS = {"kept_nuclear_norm_50": _nuclear_loop, "cauchy_fit_on_psd_cone_50": _psd_loop}
