"""Small models that invite a wrong status. A value of -inf means unbounded, and inf infeasible."""

import cvxpy as cp
import numpy as np

from benchmarks.models.parts import Posed, by_name


def _daily_returns(seed: int, days: int, n: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    market = 0.007 * rng.standard_t(5, (days, 1)) - 0.02 * (rng.random((days, 1)) < 0.01)
    sectors = 0.004 * rng.standard_normal((days, 5))[:, np.arange(n) % 5]
    own = rng.uniform(0.003, 0.02, n) * rng.standard_t(6, (days, n))
    return 4e-4 + market * rng.uniform(0.2, 1.6, n) + sectors + own


def farthest_corner_from_zero() -> Posed:
    """The norm rises in every entry, so the only local maximum is the corner u."""
    u = np.array([2.0, 1.0, 3.0, 1.5])
    x = cp.Variable(4)
    return cp.Problem(cp.Maximize(cp.norm(x)), [x >= 0, x <= u]), float(np.linalg.norm(u))


def product_on_a_box_from_equal_entries() -> Posed:
    """The corners (1, -1) and (-1, 1) give -1."""
    x = cp.Variable(2, value=[0.1, 0.1])
    return cp.Problem(cp.Minimize(x[0] * x[1]), [x >= -1, x <= 1]), -1.0


def gram_factor_from_equal_columns() -> Posed:
    """The target has rank 2, so the fit is exact."""
    B = np.random.default_rng(0).random((50, 2))
    X = cp.Variable((50, 2), value=np.full((50, 2), 0.5))
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ X.T - B @ B.T))), 0.0


def inflection_on_the_way_down() -> Posed:
    """The slope is x^2 (x + 1), so -1 is the only minimum."""
    x = cp.Variable(value=1.0)
    return cp.Problem(cp.Minimize(x**4 / 4 + x * x**2 / 3)), -1 / 12


def double_well_plus_constant() -> Posed:
    """x_i^2 = a_i gains 14, which a 1e-6 relative check sees."""
    a = np.array([1.0, 2.0, 3.0])
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum(x**4) - 2 * a @ cp.square(x) + 2e6)), 2e6 - 14


def asset_covariance() -> np.ndarray:
    return 252 * np.cov(_daily_returns(0, 750, 10).T)


def small_five_of_ten() -> Posed:
    """At most five of ten assets. The value is the best over all supports.

    Every local minimum holds five.
    """
    w = cp.Variable(10, nonneg=True)
    rules = [cp.sum(w) == 1, cp.sum_largest(w, 5) >= 1]
    return cp.Problem(cp.Minimize(cp.quad_form(w, asset_covariance())), rules), 0.008302947957


def collapsing_variance() -> Posed:
    """The likelihood of one sample is unbounded: m = 1, v -> 0."""
    m, v = cp.Variable(), cp.Variable(value=1.0)
    return cp.Problem(cp.Minimize(cp.log(v) + (m - 1) ** 2 / v)), -np.inf


def small_positive_divisor() -> Posed:
    """W = 10 + S at the optimum, so 1/S + S + 10 >= 12."""
    S, W = cp.Variable(pos=True), cp.Variable(pos=True)
    return cp.Problem(cp.Minimize(1 / S + W), [W >= 10 + S]), 12.0


def small_mole_fractions() -> Posed:
    """Three species and two balances leave one unknown. A scalar search."""
    n = cp.Variable(3, nonneg=True)
    n.value = np.ones(3)
    atoms = np.array([[2, 0, 2], [0, 2, 1]])
    mixing = n @ cp.log(n / cp.sum(n))
    return cp.Problem(cp.Minimize(mixing), [atoms @ n == [4, 0.1]]), -0.4020325721


def root_cost_in_small_units() -> Posed:
    """The constraint means y >= (1, 4), so 1 + 2."""
    y = cp.Variable(2) / 1e-6
    return cp.Problem(cp.Minimize(cp.sum(cp.sqrt(y))), [cp.exp(y) >= np.exp([1.0, 4.0])]), 3.0


def wing_signomial() -> Posed:
    """Fuel weight of a small aircraft in SI units, with no start.

    The value is the best of 30 SLSQP starts in logarithms.
    """
    A, S, V, W, Ww, Wf, CL, CD, Cf, Re, tank = (cp.Variable(pos=True) for _ in range(11))
    rules = [
        (0.03 + 0.1 * tank) / S + 2.4 * Cf + CL**2 / (2.9 * A) <= CD,
        Cf >= 0.074 / Re**0.2,
        Re <= 6.9e4 * V * cp.sqrt(S / A),
        5500 + Ww + Wf <= W,
        W - Wf / 2 <= 0.6 * S * CL * V**2,
        W <= 0.6 * S * 1.6 * 24**2,
        Ww >= 55 * S + 6e-4 * A**1.5 * cp.sqrt(5500 * W * S),
        Wf >= 1.6e-4 * (1.2e6 / V) * 0.6 * S * CD * V**2,
        Wf / 8000 <= tank + 0.003 * S**1.5 / cp.sqrt(A),
    ]
    return cp.Problem(cp.Minimize(Wf), rules), 1245.843271


def small_cusp() -> Posed:
    """Separable: the first entry sits on its cusp, and a scalar search gives the second."""
    x = cp.Variable(2)
    cost = cp.sum_squares(x - np.array([0.3, 3])) + cp.sum(cp.sqrt(cp.abs(x - 0.1)))
    return cp.Problem(cp.Minimize(cost)), 1.720811808


def small_four_ranges() -> Posed:
    """Ranges to the corners of a 9 km square. least_squares from the centre."""
    masts = np.array([[0, 0], [9e3, 0], [0, 9e3], [9e3, 9e3]])
    seen = np.linalg.norm(masts - [2500, 1800], axis=1) + np.array([10, -15, 5, 20])
    x = cp.Variable(2)
    x.value = np.full(2, 4500.0)
    ranges = cp.hstack([cp.norm(x - m) for m in masts])
    return cp.Problem(cp.Minimize(cp.sum_squares(ranges - seen))), 475.1086907


def sparse_signal() -> tuple[np.ndarray, np.ndarray]:
    """A sensing matrix, and a vector with 25 nonzeros."""
    rng = np.random.default_rng(1)
    signal = np.r_[rng.exponential(8, 25), np.zeros(75)]
    return rng.normal(size=(56, 100)), signal


def root_penalty_recovery() -> Posed:
    """The value is the signal's, a degenerate vertex. Every vertex is a strict local minimum."""
    G, signal = sparse_signal()
    x = cp.Variable(100, nonneg=True, value=np.ones(100))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x))), [G @ x == G @ signal])
    return problem, float(np.sqrt(signal).sum())


def distant_double_cone() -> Posed:
    """Projection of (0, 2) on a double cone, shifted by 1e6."""
    a, b = cp.Variable(value=1e6) - 1e6, cp.Variable(value=1e6) - 1e6
    return cp.Problem(cp.Minimize(cp.square(a) + cp.square(b - 2)), [cp.abs(b) <= cp.abs(a)]), 2.0


def one_conflict_among_many() -> Posed:
    """x7 x8 <= 1/4 by AM-GM. The conflict is constraints 7, 29 and 30."""
    x = cp.Variable(30)
    chain = [x[i] * x[i + 1] >= 0.5 for i in range(29)]
    rules = [*chain, x >= 0, x[7] + x[8] <= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), rules), np.inf


def infeasible_lp_without_certificate() -> Posed:
    """The Farkas dual is a multiple of (1, 1, 1)."""
    x = cp.Variable(2)
    A, b = np.array([[1, 0], [0, 1], [-1, -1]]), np.array([0, 0, -1])
    return cp.Problem(cp.Minimize(0), [A @ x <= b]), np.inf


MODELS = by_name(
    farthest_corner_from_zero,
    product_on_a_box_from_equal_entries,
    gram_factor_from_equal_columns,
    inflection_on_the_way_down,
    double_well_plus_constant,
    small_five_of_ten,
    collapsing_variance,
    small_positive_divisor,
    small_mole_fractions,
    root_cost_in_small_units,
    wing_signomial,
    small_cusp,
    small_four_ranges,
    root_penalty_recovery,
    distant_double_cone,
    one_conflict_among_many,
    infeasible_lp_without_certificate,
)
