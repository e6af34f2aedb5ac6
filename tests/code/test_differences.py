"""Functions that return no derivative, that take several arguments, or that give a matrix."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import lcpg_model as lm

SCHEMES = ["2-point", "3-point", "cs"]


def minimised(objective, *constraints, **options):
    return lm.solve(cp.Problem(cp.Minimize(objective), list(constraints)), **options)


@pytest.mark.parametrize("jac", [*SCHEMES, rosen_der])
def test_rosenbrock(jac):
    x = cp.Variable(3, value=[-1.2, 1.0, 0.5])
    result = minimised(lm.blackbox(rosen, x, jac=jac))
    assert result.status == cp.OPTIMAL and x.value == pytest.approx(np.ones(3), abs=1e-4)
    assert ("differences" in result.guarantee) == isinstance(jac, str)


@pytest.mark.parametrize("step", ["adaptive", "newton"])
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("jac", SCHEMES)
def test_differences_stay_inside_the_bounds(jac, as_rows, step):
    lower, upper, seen = np.array([0, -1, 2, 5]), np.array([1, 0, 2 + 1e-6, 9]), []

    def cost(v):
        seen.append(v.real)
        return np.sum((v - [-1, 1, 3, 7]) ** 2) + np.sin(v[0] * v[1])

    x = cp.Variable(4, bounds=None if as_rows else [lower, upper])
    rows = [x >= lower, x <= upper] if as_rows else []
    assert minimised(lm.blackbox(cost, x, jac=jac), *rows, step=step).status == cp.OPTIMAL
    assert x.value == pytest.approx([0, 0, 2, 7], abs=1e-4)
    assert (lower <= np.min(seen, axis=0)).all() and (np.max(seen, axis=0) <= upper).all()


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("refusal", ["nan", "raise"])
def test_a_domain_may_end_where_an_affine_row_does(jac, refusal):
    def cost(v):
        if v.sum() > 1 + 1e-9:
            return np.nan if refusal == "nan" else 1 / 0
        return np.sum((v - [2, 1]) ** 2)

    x = cp.Variable(2)
    assert minimised(lm.blackbox(cost, x, jac=jac), cp.sum(x) <= 1).status == cp.OPTIMAL
    assert x.value == pytest.approx([1, 0], abs=1e-4)


SPOILED = {
    "single precision": lambda v: np.float32(1 + np.sum((v - 1) ** 2)),
    "four digits": lambda v: round(1 + np.sum((v - 1) ** 2), 4),
    "noise": lambda v: 1 + np.sum((v - 1) ** 2) + 1e-7 * np.sin(1e9 * v @ [1, 2.7]),
    "a large constant": lambda v: 1e10 + np.sum((v - 1) ** 2),
}


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("fault", SPOILED)
def test_inexact_values_still_lead_near_the_answer_and_claim_no_more(fault, jac):
    x = cp.Variable(2, value=[3.0, -2.0])
    result = minimised(lm.blackbox(SPOILED[fault], x, jac=jac))
    error = np.abs(x.value - 1).max()
    assert error < 0.2
    if result.status == cp.OPTIMAL and "plateau" not in result.message:
        assert (result.value - SPOILED[fault](np.ones(2))) <= 1e-6 * result.value


def test_a_function_that_spoils_complex_steps_is_not_believed():
    x = cp.Variable(2, value=[3.0, -2.0])
    cost = lm.blackbox(lambda v: np.sum(np.abs(v - 1) ** 2) + v[0], x, jac="cs")
    with pytest.raises(lm.ModelError, match="spoil a complex step"):
        lm.check_gradients(cp.Problem(cp.Minimize(cost)))
    result = minimised(cost, cp.abs(x) <= 5)
    assert result.status == cp.OPTIMAL and x.value == pytest.approx([0.5, 1], abs=1e-4)


@pytest.mark.parametrize("style", ["nested", "flat", "jac", "cs"])
def test_several_arguments_and_a_matrix_value(style):
    def outer(a, b, t):
        return t * np.outer(a, b)

    def slopes(a, b, t):
        in_a, in_b = np.einsum("ik,j->ijk", np.eye(2), b), np.einsum("i,jk->ijk", a, np.eye(3))
        return t * in_a, t * in_b, np.outer(a, b)

    fun, jac = {
        "nested": (lambda *z: (outer(*z), slopes(*z)), True),
        "flat": (lambda *z: (outer(*z), *slopes(*z)), True),
        "jac": (outer, slopes),
        "cs": (outer, "cs"),
    }[style]
    a, b, t = cp.Variable(2, value=[1, 1]), cp.Variable(3, value=[1, 2, 3]), cp.Parameter(value=2)
    term, atoms = lm.blackbox(fun, (a, b, t), size=(2, 3), jac=jac), t * cp.outer(a, b)
    assert term.shape == (2, 3) and term.value == pytest.approx(atoms.value)
    assert term.grad[b].toarray() == pytest.approx(2 * np.kron(np.eye(3), [1, 1]))

    target = np.array([[1.0, 2, 0], [3, 1, 1]])
    result = minimised(cp.sum_squares(term - target), a[0] == 1)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(np.linalg.svd(target)[1][1] ** 2, rel=1e-6)


@pytest.mark.parametrize("jac", SCHEMES)
def test_a_scalar_is_shared_by_all_the_rows(jac):
    times = np.linspace(0, 2, 30)
    heights, rate = cp.Variable(30, value=np.ones(30)), cp.Variable(value=0.1)
    arguments = heights, cp.Constant(times), rate
    decay = lm.blackbox(lambda h, t, r: h * np.exp(-r * t), arguments, jac=jac, rowwise=True)
    result = minimised(cp.sum_squares(heights - 2), decay == 2 * np.exp(-0.7 * times))
    assert result.status == cp.OPTIMAL and rate.value == pytest.approx(0.7, rel=1e-4)


X, ROWS = cp.Variable(2, value=[1.0, 2.0]), cp.Variable((4, 2), value=np.ones((4, 2)))
MISTAKES = {
    'pass jac="2-point"': lambda: lm.blackbox(rosen, X),
    r"lm.blackbox\(fun, \(x, u\)\)": lambda: lm.blackbox(rosen, X, X),
    "or a tuple of them": lambda: lm.blackbox(rosen, [X, X]),
    "jac must be True": lambda: lm.blackbox(rosen, X, jac=False),
    "hess must be a function": lambda: lm.blackbox(rosen, X, hess="2-point"),
    "must return only a number": lambda: lm.blackbox(lambda v: (1.0, v), X, jac="2-point"),
    r"jac of .* gradient of shape \(2,\)": lambda: lm.blackbox(rosen, X, jac=lambda v: v[:1]),
    "real numbers for a complex": lambda: lm.blackbox(np.linalg.norm, X, jac="cs"),
    "fails on the complex": lambda: lm.blackbox(lambda v: np.hypot(*v), X, jac="cs"),
    "one derivative for each": lambda: lm.blackbox(lambda a, b: (a @ b, b), (X, 2 * X)),
    "one row for each row": lambda: lm.blackbox(rosen, (X, ROWS), rowwise=True),
    r"Jacobian of shape \(4, 3, 2\)": lambda: lm.blackbox(
        lambda z: (np.ones((4, 3)), np.ones((4, 2, 3))), ROWS, size=3, rowwise=True
    ),
    r"hess of .* \(2, 2\)": lambda: lm.blackbox(rosen, X, jac=rosen_der, hess=lambda v, w: v),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_each_mistake_says_what_to_write(advice):
    with pytest.raises(lm.ModelError, match=advice):
        minimised(cp.sum(MISTAKES[advice]()))


def test_the_check_names_the_argument_at_fault():
    a, b = cp.Variable(2, value=[1, 2]), cp.Variable(3, value=[3, 4, 5])
    term = lm.blackbox(lambda a, b: (a @ a + b @ b, (2 * a, 2 * b * [1, 1, -1])), (a, b))
    with pytest.raises(lm.ModelError, match="entry 2 of its argument 1"):
        lm.check_gradients(cp.Problem(cp.Minimize(term)))
