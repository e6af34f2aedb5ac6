"""The sum rate of interfering MIMO links, with a difference-of-convex loop."""

import cvxpy as cp
import numpy as np

from benchmarks.models.pair import Pair

POWER_BUDGET = 10.0  # of each transmitter, in units of the noise power
CROSS_AMPLITUDE = 0.5  # of an interfering channel, so that interference matters but is not dominant
LEAST_RATE_GAIN = 1e-7  # nats; the loop ends after a step that gains no more than this


def mimo_covariances(links: int = 3, antennas: int = 3) -> Pair:
    """Maximise the sum rate over the links' Hermitian transmit covariances, from equal powers.

    A link's rate is the log-determinant of all that its receiver hears, less that of the noise and
    interference alone. The loop keeps the first term and linearises the second. It re-solves one
    convex problem, whose Parameters are the slopes.
    """
    shape = (antennas, antennas)
    real, imaginary = np.random.default_rng(0).standard_normal((2, links, links, *shape))
    # The entry [k, j] is the channel from transmitter j to receiver k.
    channels = (real + 1j * imaginary) / np.sqrt(2)
    channels[~np.eye(links, dtype=bool)] *= CROSS_AMPLITUDE
    equal_powers = POWER_BUDGET / antennas * np.eye(antennas)
    covariances = [cp.Variable(shape, hermitian=True, value=equal_powers) for _ in range(links)]
    others = [[j for j in range(links) if j != k] for k in range(links)]

    def received(k: int, j: int) -> cp.Expression:
        return channels[k, j] @ covariances[j] @ channels[k, j].conj().T

    noise = cp.Constant(np.eye(antennas))
    unwanted = [noise + sum(received(k, j) for j in others[k]) for k in range(links)]
    totals = [cp.log_det(unwanted[k] + received(k, k)) for k in range(links)]
    sum_rate = cp.sum([total - cp.log_det(part) for total, part in zip(totals, unwanted)])
    limits = [covariance >> 0 for covariance in covariances]
    limits += [cp.real(cp.trace(covariance)) <= POWER_BUDGET for covariance in covariances]

    def slope_of_harm(j: int) -> np.ndarray:
        """Return the gradient in covariance `j` of the terms that the loop linearises."""
        gradient = np.zeros(shape, dtype=complex)
        for k in others[j]:
            gradient += channels[k, j].conj().T @ np.linalg.solve(unwanted[k].value, channels[k, j])
        return (gradient + gradient.conj().T) / 2

    def loop() -> int:
        slopes = [cp.Parameter(shape, hermitian=True) for _ in range(links)]
        harm = sum(cp.real(cp.trace(slopes[j] @ covariances[j])) for j in range(links))
        subproblem = cp.Problem(cp.Maximize(sum(totals) - harm), limits)
        solves, previous, rate = 0, -np.inf, sum_rate.value
        while rate - previous > LEAST_RATE_GAIN:
            for j in range(links):
                slopes[j].value = slope_of_harm(j)
            subproblem.solve(solver="CLARABEL")
            solves, previous, rate = solves + 1, rate, sum_rate.value
        return solves

    return Pair(cp.Problem(cp.Maximize(sum_rate), limits), loop)
