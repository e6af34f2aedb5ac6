"""Code with a sparse Jacobian takes Newton steps, in few calls, and gives the atoms' answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lcpg_model as lm
from lcpg_model.linalg.patterns import Pattern
from lcpg_model.ops.code.sparsity import Sparsity
from tests.code.pendulum import FORMS, Swing, in_atoms

WALLS = {
    "none": lambda x, u: [],
    "rates and a budget": lambda x, u: [cp.diff(u) <= 0.1, cp.diff(u) >= -0.1, cp.sum(u) == 12],
    "a repeated equality": lambda x, u: [cp.sum(u) == 12, 2 * cp.sum(u) == 24],
    "no interior": lambda x, u: [u[0] <= u[1], u[1] <= u[0], cp.sum(u) <= 12],
    "a cone": lambda x, u: [cp.SOC(cp.Constant(3.0), u)],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_answer_of_the_atoms(form):
    ours, theirs = Swing(FORMS[form]), Swing(in_atoms)
    result, reference = lm.solve(ours.problem), lm.solve(theirs.problem)
    assert (result.status, result.solver) == (cp.OPTIMAL, "NEWTON")
    assert result.value == pytest.approx(reference.value, rel=1e-6)
    assert ours.start.dual_value == pytest.approx(theirs.start.dual_value, rel=1e-3)
    assert np.abs(np.array(ours.calls)[:, :, 2]).max() <= 1.5


@pytest.mark.parametrize("form", ["sparse", "sparse, without its zeros", "rowwise", "2-point"])
def test_calls_do_not_grow_with_the_stages(form):
    for stages in (20, 200):
        swing = Swing(FORMS[form], stages)
        result = lm.solve(swing.problem)
        assert result.status == cp.OPTIMAL
        assert len(swing.calls) < (15 if form == "2-point" else 4) * result.subproblems


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("form", ["sparse, without its zeros", "rowwise, with hess"])
def test_code_is_called_only_where_the_affine_constraints_hold(form, walls):
    ours, theirs = (Swing(each, extra=WALLS[walls]) for each in (FORMS[form], in_atoms))
    ours.u.value = np.resize([1.5, -1.0], 20)
    result = lm.solve(ours.problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(lm.solve(theirs.problem).value, rel=1e-5)
    assert (result.solver == "NEWTON") == (walls != "no interior")
    for call in ours.calls:
        ours.u.value = call[:, 2]
        assert all(np.max(wall.violation()) < 1e-5 for wall in ours.problem.constraints[2:])


@pytest.mark.parametrize("walls", ["none", "rates and a budget"])
@pytest.mark.parametrize("form", ["sparse, without its zeros", "rowwise", "3-point"])
def test_re_solves_and_their_derivatives(form, walls):
    models = [Swing(each, extra=WALLS[walls]) for each in (FORMS[form], in_atoms)]
    for first in ([0.0, 0.0], [0.05, 0.1], [0.08, 0.15]):
        for model in models:
            model.first.value = first
            assert lm.solve(model.problem).status == cp.OPTIMAL
        assert models[0].u.value == pytest.approx(models[1].u.value, abs=1e-3)
    for model in models:
        model.x.gradient, model.u.gradient = np.ones((21, 2)), np.zeros(20)
        lm.backward(model.problem)
    assert models[0].first.gradient == pytest.approx(models[1].first.gradient, rel=1e-3)


@pytest.mark.parametrize("kind", [sp.csr_array, np.asarray])
def test_slopes_that_appear_only_on_the_way(kind):
    """Neighbours repel only once they are close, which none is at the start."""
    count = 60

    def contact(x):
        overlap = np.maximum(1 - np.diff(x), 0)
        slope = np.zeros((count - 1, count))
        slope[:, :-1] += np.diag(3 * overlap**2)
        slope[:, 1:] -= np.diag(3 * overlap**2)
        return overlap**3, kind(slope)

    values = []
    for in_code in (True, False):
        x = cp.Variable(count, value=2.0 * np.arange(count) - count)
        force = lm.blackbox(contact, x, count - 1) if in_code else cp.pos(1 - cp.diff(x)) ** 3
        cost = cp.sum_squares(x - np.linspace(-20, 20, count))
        result = lm.solve(cp.Problem(cp.Minimize(cost), [force <= 1e-3]))
        assert result.status == cp.OPTIMAL
        values.append(result.value)
    assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_a_jacobian_that_is_zero_at_the_start_and_then_full():
    mix = np.random.default_rng(0).normal(size=(3, 50))
    x = cp.Variable(50)
    squares = lm.blackbox(lambda v: ((mix @ v) ** 2, 2 * (mix @ v)[:, None] * mix), x, size=3)
    result = lm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [squares <= 1]))
    convex = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.abs(mix @ x) <= 1])
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(convex.solve(solver=cp.CLARABEL), rel=1e-5)


def test_an_estimate_does_not_certify_a_saddle():
    """No step moves the second column, so no secant shows that the cost curves down along it."""

    def wells(z):
        value = (z[:, 0] - 1) ** 2 + (z[:, 1] ** 2 - 1) ** 2
        return value, np.column_stack([2 * (z[:, 0] - 1), 4 * z[:, 1] * (z[:, 1] ** 2 - 1)])

    z = cp.Variable((40, 2), value=np.tile([3.0, 1e-30], (40, 1)))
    result = lm.solve(cp.Problem(cp.Minimize(cp.sum(lm.blackbox(wells, z, rowwise=True)))))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-8))


def test_a_large_objective_with_a_sparse_hess():
    count, calls = 3000, []

    def chain(x):
        calls.append(x)
        gaps = np.diff(x) - 0.001
        return np.sum(np.cosh(gaps)) + x[0] ** 2, (
            -np.diff(np.sinh(gaps), prepend=0, append=0) + 2 * x[0] * (np.arange(count) == 0)
        )

    def hess(x, weights):
        steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count))
        first = sp.csr_array(([2.0], ([0], [0])), shape=(count, count))
        return weights[0] * (steps.T @ sp.diags_array(np.cosh(np.diff(x) - 0.001)) @ steps + first)

    x = cp.Variable(count, value=np.sin(np.arange(count)))
    result = lm.solve(cp.Problem(cp.Minimize(lm.blackbox(chain, x, hess=hess))), tol=1e-9)
    assert result.status == cp.OPTIMAL and len(calls) < 40
    assert x.value == pytest.approx(0.001 * np.arange(count), abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_no_row_reads_two_columns_of_one_colour(seed):
    matrix = sp.random_array((30, 40), density=0.08, rng=seed, format="csr")
    sparsity = Sparsity(Pattern.empty(30, 40)).joined_with(matrix)
    for columns in np.split(matrix.indices, matrix.indptr[1:-1]):
        assert np.unique(sparsity.colours[columns]).size == columns.size
    assert sparsity.colour_count < 20
