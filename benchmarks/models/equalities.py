"""Models with nonlinear equalities or long valleys, as users write them."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg as sla

from benchmarks.models.parts import Posed, by_name


def small_single_pool() -> Posed:
    """Three feeds, one pool, two products. 191,195 is a local maximum too.

    The value is from one LP for each pool quality, on a grid that holds the limits.
    """
    rng = np.random.default_rng(1)
    quality, other = rng.uniform(0.3, 3.5, 3), rng.uniform(10, 45, 3)
    cost = 620 - 45 * quality - 2 * other + rng.normal(0, 8, 3)
    limit, other = rng.uniform(1.2, 2.5, 2), rng.uniform(22, 35, 2)
    price = 660 - 45 * limit - 2 * other
    supply, demand = rng.uniform(2000, 6000, 3), rng.uniform(3000, 7000, 2)
    into, out = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
    mix = cp.Variable(nonneg=True)
    rules = [into <= supply, out <= demand, cp.sum(into) == cp.sum(out)]
    rules += [quality @ into == mix * cp.sum(out), mix * out <= cp.multiply(limit, out)]
    return cp.Problem(cp.Maximize(price @ out - cost @ into), rules), 317846.4439


def pooling_three_tanks() -> Posed:
    """8 feeds, 3 pools, 5 products, 2 qualities, in tonnes.

    The value is the best of 100 IPOPT starts. Its first gives 658,463.
    """
    rng = np.random.default_rng(15)
    quality = np.c_[rng.uniform(0.3, 3.5, 8), rng.uniform(10, 45, 8)]
    cost = 620 - 45 * quality[:, 0] - 2 * quality[:, 1] + rng.normal(0, 8, 8)
    limit = np.c_[rng.uniform(1.2, 2.5, 5), rng.uniform(22, 35, 5)]
    price = 660 - 45 * limit[:, 0] - 2 * limit[:, 1]
    supply, demand = rng.uniform(2000, 6000, 8), rng.uniform(3000, 7000, 5)
    into, out = cp.Variable((8, 3), nonneg=True), cp.Variable((3, 5), nonneg=True)
    mix = cp.Variable((3, 2), nonneg=True)
    rules = [cp.sum(into, 1) <= supply, cp.sum(out, 0) <= demand]
    rules += [cp.sum(into, 0) == cp.sum(out, 1), cp.sum(out, 1) <= 9000]
    for q in range(2):
        rules += [quality[:, q] @ into == cp.multiply(mix[:, q], cp.sum(out, 1))]
        rules += [mix[:, q] @ out <= cp.multiply(limit[:, q], cp.sum(out, 0))]
    profit = price @ cp.sum(out, 0) - cost @ cp.sum(into, 1)
    return cp.Problem(cp.Maximize(profit), rules), 737146.9074


def reaction_rates_fit() -> Posed:
    """Two rate constants and 243 states by the trapezoid rule.

    The value is from SciPy's `least_squares` on the simulated recursion.
    """
    steps, dt = 80, 15.0
    rng = np.random.default_rng(18)

    def slope(a: Any, b: Any, k1: Any, k2: Any, times: Any = np.multiply) -> tuple[Any, ...]:
        first, second = k1 * times(a, a), k2 * b
        return -2 * first, first - second, second

    state = [np.array([0.8, 0.0, 0.0])]
    for _ in range(steps * 20):
        a, b, _ = state[-1]
        state.append(state[-1] + dt / 20 * np.array(slope(a, b, 6e-3, 2e-3)))
    seen = np.array(state[::80]) + 0.005 * rng.standard_normal((21, 3))
    c, k = cp.Variable((steps + 1, 3)), cp.Variable(2, bounds=[0, 1])
    k.value = np.array([0.01, 0.01])
    f = cp.vstack(slope(c[:, 0], c[:, 1], k[0], k[1], cp.multiply)).T
    rules = [c[0] == state[0], c[1:] == c[:-1] + dt / 2 * (f[1:] + f[:-1])]
    return cp.Problem(cp.Minimize(cp.sum_squares(c[::4] - seen)), rules), 0.001521140263


def ring_dispatch_with_full_flow_matrices() -> Posed:
    """Power flow on a ring of nine buses. Most of the 2 x 81 flow equalities say 0 == flow.

    No start is given. The value is IPOPT's.
    """
    rng, n = np.random.default_rng(0), 9
    ring = np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    impedance = rng.uniform(0.01, 0.03, n) + 1j * rng.uniform(0.06, 0.17, n)
    Y = ring.T @ np.diag(100 / impedance) @ ring
    plant = np.arange(n) % 3 == 0
    load = np.where(plant, 0, rng.uniform(20, 45, n))
    angle, volt = cp.Variable((n, 1)), cp.Variable((n, 1), bounds=[0.9, 1.1])
    real, reactive = cp.Variable((n, n)), cp.Variable((n, n))
    p = cp.Variable(n, bounds=[np.where(plant, 10, -load), np.where(plant, 250, -load)])
    q = cp.Variable(n, bounds=[np.where(plant, -50, -load / 3), np.where(plant, 50, -load / 3)])
    cos, sin, mul = cp.nlp.cos(angle - angle.T), cp.nlp.sin(angle - angle.T), cp.multiply
    rules = [
        real == mul(volt @ volt.T, mul(Y.real, cos) + mul(Y.imag, sin)),
        reactive == mul(volt @ volt.T, mul(Y.real, sin) - mul(Y.imag, cos)),
        cp.sum(real, axis=1) == p,
        cp.sum(reactive, axis=1) == q,
        angle[0] == 0,
    ]
    cost = np.array([0.1, 0.08, 0.13]) @ cp.square(p[::3]) + np.array([4, 1.5, 1]) @ p[::3]
    return cp.Problem(cp.Minimize(cost), rules), 1752.3674


def lag_with_unknown_scalars() -> Posed:
    """Noise-free readings of a first-order lag, so 0. Scalar variables multiply a long vector."""
    rng, n = np.random.default_rng(0), 1500
    drive, truth = np.repeat(rng.uniform(-1, 3, n // 50), 50), np.zeros(n)
    for k in range(n - 1):
        truth[k + 1] = (1 - 1 / 25) * truth[k] + 0.1 * drive[k]
    state, tau, gain = cp.Variable(n), cp.Variable(bounds=[5, 100]), cp.Variable(bounds=[0.01, 1])
    rules = [state[0] == 0, state[1:] == (1 - 1 / tau) * state[:-1] + gain * drive[:-1]]
    return cp.Problem(cp.Minimize(cp.sum_squares(state - truth)), rules), 0.0


def route_with_squared_stride() -> Posed:
    """The shortest way past four rocks. The length starts at 0, where its square is flat.

    The value is IPOPT's from the same straight line.
    """
    legs, goal = 50, np.array([9.0, 8.0])
    rocks = [((1.0, 1.1), 0.9), ((3.5, 3.6), 0.9), ((6.0, 4.7), 1.3), ((7.6, 7.2), 0.5)]
    way = cp.Variable((legs + 1, 2), value=np.linspace(0, 1, legs + 1)[:, None] * goal)
    length = cp.Variable(nonneg=True)
    rules = [way[0] == 0, way[legs] == goal]
    rules += [cp.sum(cp.square(way[1:] - way[:-1]), axis=1) <= cp.square(length / legs)]
    rules += [cp.square(way[:, 0] - a) + cp.square(way[:, 1] - b) >= r**2 for (a, b), r in rocks]
    return cp.Problem(cp.Minimize(length), rules), 12.817048


def nearest_rotation_30() -> Posed:
    """Orthogonal Procrustes, in closed form by an SVD. The start has the right determinant."""
    rng, n = np.random.default_rng(0), 30
    A = rng.normal(size=(100, n))
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    turn[:, 0] *= np.sign(np.linalg.det(turn))
    B = A @ turn + 0.1 * rng.normal(size=(100, n))
    X = cp.Variable((n, n), value=np.eye(n))
    right = np.sum((A @ sla.orthogonal_procrustes(A, B)[0] - B) ** 2)
    gram = X.T @ X
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B)), [gram == np.eye(n)]), float(right)


def signs_through_a_channel() -> Posed:
    """The residual of the planted signs, which DCCP finds. Every sign vector is a local minimum."""
    rng = np.random.default_rng(2)
    H, bits = rng.normal(size=(60, 60)), rng.choice([-1.0, 1.0], 60)
    noise = 3.5 * rng.normal(size=60)
    s = cp.Variable(60)
    misfit = cp.norm(H @ s - (H @ bits + noise))
    return cp.Problem(cp.Minimize(misfit), [cp.square(s) == 1]), float(np.linalg.norm(noise))


def smile_fit_from_afar() -> Posed:
    """Noise-free points of a hyperbola, so 0. A long curved valley leads there."""
    k = np.linspace(-0.5, 0.25, 80)
    seen = (0.002 + 0.06 * (np.hypot(k - 0.03, 0.1) - 0.6 * (k - 0.03))) / 0.3
    box = [(-1, 1, 0.5), (0, 10, 7.0), (-1, 1, 0.6), (-2, 2, 1.5), (0, 1, 0.8)]
    level, slope, skew, mid, soft = (cp.Variable(bounds=[a, b], value=v) for a, b, v in box)
    curve = (level + slope * (skew * (k - mid) + cp.sqrt(cp.square(k - mid) + soft))) / 0.3
    return cp.Problem(cp.Minimize(cp.sum_squares(curve - seen))), 0.0


MODELS = by_name(
    small_single_pool,
    pooling_three_tanks,
    reaction_rates_fit,
    ring_dispatch_with_full_flow_matrices,
    lag_with_unknown_scalars,
    route_with_squared_stride,
    nearest_rotation_30,
    signs_through_a_channel,
    smile_fit_from_afar,
)
# A local method may miss these models' values, and is then held to IPOPT's from the same start.
SEVERAL_OPTIMA = frozenset(by_name(small_single_pool, pooling_three_tanks, signs_through_a_channel))
