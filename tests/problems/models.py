"""Small models with known values. Every local optimum that the start can reach has that value.

Each function returns a new problem and its value. `SMOOTH` names those whose KKT conditions finite
differences can check, and `NO_INTERIOR` those with no strictly feasible point.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

import lcpg_model as lm
from tests.checks import maximise, minimise, scalars

MODELS, SMOOTH, NO_INTERIOR = {}, set(), set()
TALL = np.array([[3.0, 1.0, 0.0], [1.0, -2.0, 1.0], [0.0, 1.0, 1.0], [2.0, 0.0, -1.0]])
SPECTRUM_135 = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 5.0]])


def model(*groups):
    def register(build):
        MODELS[build.__name__] = build
        for group in groups:
            group.add(build.__name__)
        return build

    return register


@model(SMOOTH)
def double_well():
    x = cp.Variable(3)
    return minimise(cp.sum(x**4) - np.array([2.0, 4, 6]) @ cp.square(x)), -14


@model(SMOOTH, NO_INTERIOR)
def lifted_dc_objective():
    x, t = cp.Variable(2), cp.Variable()
    return minimise(2 * cp.sum_squares(x - np.array([1, 2])) - t, t == cp.sum_squares(x)), -10


@model(SMOOTH)
def concave_cost_near_domain_edge():
    x = cp.Variable(2)
    return minimise(cp.sum(cp.sqrt(x)), cp.exp(x) >= np.exp([1, 4])), 3


@model()
def complex_min_gain():
    z = cp.Variable(2, complex=True)
    return minimise(cp.sum_squares(z), cp.abs(np.array([1 - 1j, -2j]) @ z) >= 3), 1.5


@model()
def outside_a_cube():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x), cp.norm_inf(x) >= 2), 4


@model(SMOOTH)
def range_residual():
    x = cp.Variable(2)
    return minimise(cp.square(cp.norm(x) - 2) + cp.sum_squares(x - np.array([3, 4]))), 4.5


@model(SMOOTH)
def keep_out_waypoint():
    path = cp.Variable((3, 2), value=np.array([[-2.0, 0], [0, 0], [2, 0]]))
    ends = path[0] == np.array([-2, 0]), path[2] == np.array([2, 0])
    clear = cp.norm(path[1] - np.array([0, 0.25])) >= 1
    return minimise(cp.sum_squares(path[1:] - path[:-1]), *ends, clear), 9.125


@model(SMOOTH)
def indefinite_quad_form():
    x = cp.Variable(2)
    return minimise(cp.quad_form(x, np.array([[1.0, 3], [3, 1]])), cp.sum_squares(x) <= 1), -2


@model()
def sharpe_ratio():
    w = cp.Variable(3, nonneg=True)
    risk = cp.sqrt(cp.quad_form(w, np.diag([0.04, 0.04, 0.01])))
    return maximise(np.array([0.06, 0.08, 0.12]) @ w / risk, cp.sum(w) == 1), 1.3


@model(SMOOTH, NO_INTERIOR)
def unit_sphere_quadratic():
    x = cp.Variable(3)
    return minimise(cp.quad_form(x, SPECTRUM_135), cp.norm(x) == 1), 1


@model(SMOOTH)
def abs_below_abs():
    a, b = scalars(2)
    return minimise(a**2 + (b - 2) ** 2, cp.abs(b) <= cp.abs(a)), 2


@model(SMOOTH)
def matrix_factorisation():
    left, right = cp.Variable((4, 2)), cp.Variable((2, 3))
    return minimise(cp.sum_squares(left @ right - TALL)), np.linalg.svd(TALL)[1][2] ** 2


@model()
def nonnegative_rank_one():
    left, right = cp.Variable((4, 1), nonneg=True), cp.Variable((1, 3), nonneg=True)
    tail = np.linalg.svd(np.abs(TALL))[1][1:]
    return minimise(cp.norm(left @ right - np.abs(TALL), "fro")), np.linalg.norm(tail)


@model()
def largest_psd_matrix():
    matrix = cp.Variable((3, 3), PSD=True)
    return maximise(cp.sum_squares(matrix), cp.trace(matrix) == 2), 4


@model()
def bilinear_matrix_inequality():
    """The decay rate that a Lyapunov matrix can prove is the slowest mode's."""
    system = np.array([[-1.0, 1.0], [0.0, -3.0]])
    lyapunov, rate = cp.Variable((2, 2), symmetric=True), cp.Variable()
    decay = system.T @ lyapunov + lyapunov @ system + 2 * cp.multiply(rate, lyapunov)
    bounds = lyapunov >> np.eye(2), lyapunov << 10 * np.eye(2)
    return maximise(rate, cp.lambda_max(decay) <= 0, *bounds), 1


@model()
def spectral_norm_from_below():
    matrix = cp.Variable((2, 3))
    return minimise(cp.sum_squares(matrix), cp.sigma_max(matrix) >= 2), 4


@model(NO_INTERIOR)
def unit_modulus_phases():
    z, gains = cp.Variable(3, complex=True), np.array([3 + 4j, -1j, -2])
    return maximise(cp.real(gains @ z), cp.abs(z) == 1), 8


@model(SMOOTH)
def linear_fractional():
    x, y = scalars(2)
    return minimise((x + 2 * y + 3) / (2 * x + y + 1), x >= 0, y >= 0, x + y <= 2), 1


@model(SMOOTH)
def rayleigh_quotient():
    x = cp.Variable(3)
    return minimise(cp.quad_form(x, SPECTRUM_135) / cp.sum_squares(x)), 1


@model()
def minimax_of_smooth():
    x, y = scalars(2)
    return minimise(cp.maximum(x**2 + y**2, 3 - x * y)), 2


@model()
def l1_of_nonlinear_residuals():
    x, y = scalars(2)
    return minimise(1 + cp.norm1(cp.hstack([10 * (y - x**2), 1 - x]))), 1


@model()
def log_penalty():
    x, root = cp.Variable(2), 1 + np.sqrt(3)
    cost = cp.sum_squares(x - np.array([3, 0.2])) / 2 + cp.sum(cp.log(1 + cp.abs(x)))
    return minimise(cost), (root - 3) ** 2 / 2 + np.log(1 + root) + 0.02


@model()
def sqrt_on_its_edge():
    x = cp.Variable(2)
    return minimise(cp.sum(cp.sqrt(x)) + 1, cp.sum(x) >= 1), 2


@model(SMOOTH)
def entropy_on_a_simplex():
    p, gains = cp.Variable(4), np.array([0.0, 1, 2, -3])
    return maximise(cp.sum(cp.entr(p)) + gains @ p, cp.sum(p) == 1), np.log(np.exp(gains).sum())


@model()
def least_entropy():
    p = cp.Variable(3)
    return minimise(1 + cp.sum(cp.entr(p)), cp.sum(p) == 1), 1


@model()
def gaussian_likelihood():
    precision = cp.Variable((3, 3), symmetric=True)
    return minimise(cp.trace(SPECTRUM_135 @ precision) - cp.log_det(precision)), 3 + np.log(15)


@model()
def least_log_det():
    matrix = cp.Variable((2, 2), symmetric=True)
    return minimise(cp.log_det(matrix), matrix >> SPECTRUM_135[:2, :2]), np.log(3)


@model()
def box_of_most_volume():
    a, b, c = scalars(3, pos=True)
    return maximise(a * b * c, a * b + b * c + a * c <= 12), 8


@model()
def posynomial():
    x, y = scalars(2, pos=True)
    return minimise(x + 2 * y + 4 / (x * y)), 6


@model(SMOOTH)
def rosenbrock_in_a_disc():
    x, y = scalars(2)
    on_circle = minimize_scalar(
        lambda a: 100 * (np.sin(a) - np.cos(a) ** 2) ** 2 + (1 - np.cos(a)) ** 2, bounds=(0.5, 0.8)
    )
    return minimise(100 * (y - x**2) ** 2 + (1 - x) ** 2, x**2 + y**2 <= 1), on_circle.fun


@model(SMOOTH, NO_INTERIOR)
def hock_schittkowski_71():
    x = cp.Variable(4, value=np.array([1.0, 5, 5, 1]))
    rows = cp.prod(x) >= 25, cp.sum_squares(x) == 40, x >= 1, x <= 5
    return minimise(x[0] * x[3] * cp.sum(x[:3]) + x[2], *rows), 17.0140173


@model(SMOOTH, NO_INTERIOR)
def bilinear_dynamics():
    """Equal growth at each of five steps doubles the state most cheaply."""
    state, control = cp.Variable(6), cp.Variable(5)
    steps = state[1:] == cp.multiply(state[:-1], 1 + control)
    rows = steps, state[0] == 1, state[5] == 2, control >= -0.5
    return minimise(cp.sum_squares(control), *rows), 5 * (2**0.2 - 1) ** 2


@model(SMOOTH, NO_INTERIOR)
def unicycle():
    position, heading = cp.Variable((5, 2)), cp.Variable(4)
    moves = cp.vstack([cp.nlp.cos(heading), cp.nlp.sin(heading)]).T
    rows = position[0] == 0, position[1:] == position[:-1] + moves
    return maximise(np.array([3, 4]) @ position[4], *rows), 20


@model(NO_INTERIOR)
def complementarity():
    x, y = scalars(2, nonneg=True)
    return minimise((x - 1) ** 2 + (y - 1) ** 2, x * y == 0), 1


@model(NO_INTERIOR)
def complementarity_as_inequality():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    return minimise(cp.sum_squares(x - 1) + cp.sum_squares(y - 1), x @ y <= 0), 3


@model(NO_INTERIOR)
def complementarity_by_minimum():
    x, y = scalars(2)
    return minimise((x - 1) ** 2 + (y - 1) ** 2, cp.minimum(x, y) == 0), 1


@model(SMOOTH, NO_INTERIOR)
def opposed_inequalities():
    x = cp.Variable(2)
    return minimise(np.array([3, 4]) @ x, cp.sum_squares(x) <= 1, cp.sum_squares(x) >= 1), -5


@model(NO_INTERIOR)
def l1_sphere():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x), cp.norm1(x) == 3), 3


@model(NO_INTERIOR)
def maximum_equality():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x - np.array([3, 2, 0])), cp.max(x) == 1), 5


@model(SMOOTH, NO_INTERIOR)
def orthonormal_columns():
    basis = cp.Variable((3, 2))
    return minimise(cp.trace(basis.T @ SPECTRUM_135 @ basis), basis.T @ basis == np.eye(2)), 4


@model(SMOOTH, NO_INTERIOR)
def binary_by_equality():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x - 0.5), cp.multiply(x, 1 - x) == 0), 0.75


@model(SMOOTH)
def blackbox_with_a_hole():
    def barrier(x):
        if (x >= 1).any():
            return np.nan, np.full(2, np.nan)
        return -20 * x.sum() - np.log(1 - x).sum(), 1 / (1 - x) - 20

    return minimise(lm.blackbox(barrier, cp.Variable(2))), 2 * (np.log(20) - 19)


@model(SMOOTH)
def blackbox_constraints():
    x = cp.Variable(2)
    rows = lm.blackbox(
        lambda v: (np.array([1 - v[0] * v[1], -v[0]]), np.array([[-v[1], -v[0]], [-1, 0]])), x, 2
    )
    return minimise(x[0] + 4 * x[1], rows <= 0), 4


@model(SMOOTH)
def exponential_fit():
    times, size, rate = np.linspace(0, 4, 9), cp.Variable(), cp.Variable()
    misfit = size * cp.exp(-rate * times) - 5 * np.exp(-0.7 * times)
    return minimise(1 + cp.sum_squares(misfit)), 1


@model()
def two_points_far_apart():
    points = cp.Variable((2, 2), bounds=[0, 1])
    return maximise(cp.norm(points[0] - points[1])), np.sqrt(2)


@model(SMOOTH)
def mixed_units():
    x, y = scalars(2)
    return minimise(x / 1e4 + 1e3 * y, x * y >= 10, x >= 0, y >= 0), 2


# For tests that solve each model many times: without those that need many conic subproblems.
QUICK = sorted(set(MODELS) - {"bilinear_matrix_inequality", "nonnegative_rank_one"})
