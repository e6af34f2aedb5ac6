"""Newton steps on cones and matrix inequalities, judged by Clarabel and by Riccati equations."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import lcpg_model as lm
from tests.checks import assert_solved, minimise, solve


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def symmetric(rng, side):
    matrix = rng.standard_normal((side, side))
    return matrix + matrix.T


def second_order(rng):
    x = cp.Variable((3, 4))
    return x, [cp.SOC(0.5 + 0.1 * x[0], x[1:] + 0.1, axis=0)]


def second_order_by_rows(rng):
    x = cp.Variable((4, 3))
    return x, [cp.SOC(0.5 + 0.1 * x[:, 0], x[:, 1:], axis=1)]


def long_second_order(rng):
    x = cp.Variable(130)
    return x, [cp.SOC(1 + x[0], x[1:])]


def semidefinite(rng):
    x = cp.Variable(5)
    return x, [np.eye(4) + sum(x[i] * symmetric(rng, 4) for i in range(5)) >> 0]


def semidefinite_variable(rng):
    x = cp.Variable((13, 13), PSD=True)
    return x, [cp.trace(x) <= 2]


def exponential(rng):
    x = cp.Variable((3, 4))
    return x, [cp.ExpCone(x[0], x[1] + 1, x[2] + 1)]


def power(rng):
    x = cp.Variable((3, 4))
    return x, [cp.PowCone3D(x[0] + 1, x[1] + 1, 3 * x[2], np.linspace(0.2, 0.7, 4))]


def power_of_many(rng):
    x = cp.Variable(4)
    return x, [cp.PowConeND(x[:3] + 1, 9 + x[3], np.array([0.2, 0.3, 0.5]))]


def matrix_kinks(rng):
    x = cp.Variable((3, 3))
    limits = cp.normNuc(x) <= 2, cp.sigma_max(x) <= 1.2, cp.lambda_sum_largest(x + x.T, 2) <= 1
    return x, list(limits)


def sorted_kinks(rng):
    x = cp.Variable(8)
    return x, [cp.sum_largest(x, 3) <= 1, cp.pnorm(x, 3) <= 2]


CONVEX_SETS = [
    second_order,
    second_order_by_rows,
    long_second_order,
    semidefinite,
    semidefinite_variable,
    exponential,
    power,
    power_of_many,
    matrix_kinks,
    sorted_kinks,
]


def duals_of(constraints):
    return [np.array(dual.value) for each in constraints for dual in each.dual_variables]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("convex_set", CONVEX_SETS)
def test_a_projection_and_its_duals_are_clarabels(convex_set, seed):
    rng = np.random.default_rng(seed)
    x, constraints = convex_set(rng)
    distance = cp.sum_squares(x - 2 * rng.standard_normal(x.shape))
    value = minimise(distance, *constraints).solve(solver="CLARABEL", tol_gap_rel=1e-10)
    point, duals = x.value.copy(), duals_of(constraints)

    # The two further terms cancel, and keep the model from going to a conic solver whole.
    x.value = None
    problem = minimise(distance + cp.sum(cp.square(x)) - cp.sum_squares(x), *constraints)
    result = solve(problem, tol=1e-8, step="newton")
    assert_solved(problem, result, value)
    assert result.solver == "NEWTON"
    assert x.value == pytest.approx(point, abs=2e-3)
    for ours, theirs in zip(duals_of(constraints), duals, strict=True):
        assert ours.shape == theirs.shape
        assert ours == pytest.approx(theirs, abs=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_hermitian_inequality_has_a_hermitian_dual_that_meets_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    parts = [part + part.conj().T for part in gaussian(rng, 4, 3, 3)]
    x, slope = cp.Variable(4), 5 * rng.standard_normal(4)
    matrix = np.eye(3) + sum(x[i] * part for i, part in enumerate(parts))
    problem = minimise(
        slope @ x + cp.sum(cp.log1p(cp.square(x))) / 10 + cp.sum_squares(x), matrix >> 0
    )
    assert solve(problem).status == cp.OPTIMAL
    dual = problem.constraints[0].dual_value
    assert dual == pytest.approx(dual.conj().T) and np.linalg.eigvalsh(dual)[0] > -1e-8
    assert np.vdot(dual, matrix.value).real == pytest.approx(0, abs=1e-5)
    forces = [np.vdot(dual, part).real for part in parts]
    assert slope + x.value / (1 + x.value**2) / 5 + 2 * x.value == pytest.approx(forces, abs=1e-4)


def regulator(seed, is_discrete, radius):
    """Return a linear quadratic regulator as a matrix inequality, with what goes with it."""
    rng, side = np.random.default_rng(seed), 3 + seed % 2
    a, b = rng.standard_normal((side, side)), rng.standard_normal((side, 2))
    if is_discrete:
        a *= radius / np.abs(np.linalg.eigvals(a)).max()
    else:
        a -= (np.linalg.eigvals(a).real.max() + 1 - radius) * np.eye(side)
    lyapunov, gain = cp.Variable((side, side), symmetric=True), cp.Variable((2, side))
    closed = a + b @ gain
    change = closed.T @ lyapunov + lyapunov @ closed
    change = closed.T @ lyapunov @ closed - lyapunov if is_discrete else change
    decrease = change + np.eye(side) + gain.T @ gain
    riccati = scipy.linalg.solve_discrete_are if is_discrete else scipy.linalg.solve_continuous_are
    value = np.trace(riccati(a, b, np.eye(side), np.eye(2)))
    return minimise(cp.trace(lyapunov), decrease << 0, lyapunov >> 0), value, a, lyapunov, gain


@pytest.mark.parametrize("seed", range(3))
def test_every_iterate_is_strictly_inside_a_bilinear_matrix_inequality(seed):
    problem, value, a, lyapunov, gain = regulator(seed, is_discrete=False, radius=0.5)
    start = scipy.linalg.solve_continuous_lyapunov(a.T, -2 * np.eye(len(a)))
    lyapunov.value, gain.value = (start + start.T) / 2, np.zeros(gain.shape)
    least, objectives = [], []

    def watch(record):
        least.append(np.linalg.eigvalsh(problem.constraints[0].expr.value)[0])
        objectives.append(record.objective)

    assert_solved(problem, solve(problem, callback=watch), value)
    assert len(least) > 3 and min(least) > 0
    assert objectives == sorted(objectives, reverse=True)


@pytest.mark.parametrize("seed", range(3))
def test_convex_concave_steps_solve_a_bilinear_matrix_inequality_in_few_subproblems(seed):
    problem, value, a, lyapunov, gain = regulator(seed, is_discrete=False, radius=0.5)
    start = scipy.linalg.solve_continuous_lyapunov(a.T, -2 * np.eye(len(a)))
    lyapunov.value, gain.value = (start + start.T) / 2, np.zeros(gain.shape)
    result = solve(problem, solver="CLARABEL")
    assert_solved(problem, result, value)
    assert result.subproblems <= 25


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_an_unstable_plant_is_stabilised_from_no_start(seed, is_discrete):
    problem, value, *_ = regulator(seed, is_discrete, radius=1.5)
    assert_solved(problem, solve(problem), value)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_the_inverted_pendulum_is_stabilised_from_no_start(solver):
    a, b = np.array([[0.0, 1], [4, 0]]), np.array([[0.0], [1]])
    lyapunov, gain = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 2))
    half = lyapunov @ (a + b @ gain)
    problem = minimise(
        cp.trace(lyapunov), lyapunov >> 0, half + half.T + gain.T @ gain << -np.eye(2)
    )
    value = np.trace(scipy.linalg.solve_continuous_are(a, b, np.eye(2), np.eye(1)))
    assert_solved(problem, solve(problem, solver=solver), value)


def secrecy_rate(seed, power=4.0):
    """With one antenna at each receiver, the capacity is a generalised eigenvalue."""
    rng = np.random.default_rng(seed)
    wanted, tapped = gaussian(rng, 2, 1, 3)
    covariance = cp.Variable((3, 3), hermitian=True)
    good, bad = (cp.log_det(1 + h @ covariance @ h.conj().T) for h in (wanted, tapped))
    limits = [covariance >> 0, cp.real(cp.trace(covariance)) <= power]

    def capacity(power):
        pencil = (np.eye(3) + power * h.conj().T @ h for h in (wanted, tapped))
        return np.log(scipy.linalg.eigvalsh(*pencil)[-1])

    return cp.Problem(cp.Maximize(good - bad), limits), capacity


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("seed", range(2))
def test_a_difference_of_log_dets_reaches_the_secrecy_capacity(seed, solver):
    problem, capacity = secrecy_rate(seed)
    assert_solved(problem, solve(problem, solver=solver), capacity(4.0))


@pytest.mark.parametrize("seed", range(3))
def test_a_named_solver_follows_the_hand_written_loop_on_concave_norms(seed):
    rng = np.random.default_rng(seed)
    channels, start = gaussian(rng, 20, 6), gaussian(rng, 6)
    start *= 1.1 / np.abs(channels @ start).min()
    beam = cp.Variable(6, complex=True, value=start)
    power, received = cp.sum_squares(beam), channels @ beam

    values = [power.value]
    while len(values) < 2 or values[-2] - values[-1] > 1e-8 * values[-1]:
        tangent = cp.real(cp.multiply(np.exp(-1j * np.angle(received.value)), received))
        values.append(minimise(power, tangent >= 1).solve(solver="CLARABEL"))

    beam.value = start
    problem = minimise(power, cp.abs(received) >= 1)
    result = solve(problem, solver="CLARABEL")
    assert result.status == "optimal"
    assert result.value <= values[-1] * (1 + 1e-4)
    assert result.subproblems <= len(values) + 5


def test_a_re_solve_on_a_cone_takes_fewer_steps():
    power = cp.Parameter(nonneg=True, value=4.0)
    problem, capacity = secrecy_rate(0, power)
    first = solve(problem)
    power.value = 4.2
    second = solve(problem, warm_start=True)
    assert_solved(problem, second, capacity(4.2))
    assert second.subproblems < first.subproblems


SPELLINGS = {
    "norm": lambda x, limit: cp.norm(x, axis=1) <= limit,
    "square": lambda x, limit: cp.sum(cp.square(x), axis=1) <= limit**2,
    "cone": lambda x, limit: cp.SOC(limit, x, axis=1),
}


def test_the_spelling_of_a_limit_changes_the_steps_little():
    rng, steps = np.random.default_rng(0), []
    slopes, limit = rng.standard_normal((200, 3)), rng.uniform(0.5, 2, 200)
    value = -np.linalg.norm(slopes, axis=1) @ limit - 0.1 * limit @ limit
    for spelling in SPELLINGS.values():
        x = cp.Variable((200, 3))
        objective = cp.sum(cp.multiply(slopes, x)) - 0.1 * cp.sum_squares(x)
        problem = minimise(objective, spelling(x, limit))
        result = solve(problem)
        assert_solved(problem, result, value)
        steps.append(result.subproblems)
    assert max(steps) <= 2 * min(steps)


def test_an_empty_cone_is_never_called_feasible():
    x = cp.Variable((3, 3), symmetric=True)
    problem = minimise(-cp.sum_squares(x), x >> np.eye(3), cp.trace(x) <= 2)
    assert lm.solve(problem).status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
