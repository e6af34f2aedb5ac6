"""The section on held-out dynamics. LCPG runs only on a tiny model that is not held out."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import approx_fprime

pytest.importorskip("cloudpickle")
pytest.importorskip("matplotlib")
pytest.importorskip("pandas")
pytest.importorskip("psutil")

import lcpg_model as lm
from benchmarks.harness.attempt import Attempt
from benchmarks.harness.nlp import Nlp, ipopt, slsqp
from benchmarks.harness.results import Results
from benchmarks.sections import held_out_dynamics
from benchmarks.sections.held_out_dynamics import MODELS, PEER, Model


def cubed_pushes():
    """Make two cubes equal 1 and 8. The optimum is 1 + 4, with a third variable at its bound 3."""
    pushes = cp.Variable(2, value=[1.5, 1.5])
    spare = cp.Variable(bounds=[3, 5], value=4.0)
    cubes = lm.blackbox(lambda u: (u**3, np.diag(3 * u**2)), pushes, size=2)
    return cp.Problem(cp.Minimize(spare + cp.sum_squares(pushes)), [cubes == [1, 8]]), 8.0


def cubed_pushes_for_peers(cubes, pushes, spare):
    return Nlp(
        start=np.r_[pushes, spare],
        lower=np.array([-np.inf, -np.inf, 3]),
        upper=np.array([np.inf, np.inf, 5]),
        objective=lambda z: z[:2] @ z[:2] + z[2],
        gradient=lambda z: np.r_[2 * z[:2], 1],
        rows=lambda z: cubes(z[:2])[0] - [1, 8],
        jacobian=lambda z: np.c_[cubes(z[:2])[1], np.zeros(2)],
        linear=sp.coo_array((0, 3)),
        offset=np.zeros(0),
        equality=np.ones(2, dtype=bool),
        pattern=np.eye(2, 3),
    )


TINY = Model(cubed_pushes, cubed_pushes_for_peers)


@pytest.mark.parametrize("solver", [slsqp, ipopt])
def test_both_sides_solve_a_tiny_model_through_the_same_counted_code(solver):
    if solver is ipopt:
        pytest.importorskip("cyipopt")
    blackbox = lm.blackbox
    row = held_out_dynamics.measure(TINY, {"idle": lambda nlp: nlp.start, "working": solver})
    assert row[PEER].solver == "working" and lm.blackbox is blackbox
    for run in row.values():
        assert run.solved and run.objective == pytest.approx(8, rel=1e-5) and run.calls > 1


def test_the_judges_calls_are_not_charged_to_a_peer():
    def one_look(nlp):
        nlp.rows(nlp.start)
        return nlp.start

    peer = held_out_dynamics.measure(TINY, {"one look": one_look})[PEER]
    assert (peer.calls, peer.solved) == (1, False) and peer.ending.startswith("violation")


def test_the_means_cover_only_the_models_that_both_sides_solve():
    def ended(seconds, calls, solved=True):
        return Attempt(solved, 1.0, 0.0, status="optimal", seconds=seconds, calls=calls)

    results = Results(
        won={"LCPG": ended(1.0, 30), PEER: ended(4.0, 10)},
        missed={"LCPG": ended(0.1, 1, solved=False), PEER: ended(4.0, 10)},
    )
    findings = held_out_dynamics.summarise(results)
    assert [figure.value for figure in findings.figures] == pytest.approx([1, 4, 3])
    assert findings.figures[0].verdict == "MISSED" and findings.figures[0].peers == {PEER: 2}
    assert [cells["status"] for cells in findings.table] == ["optimal", "worse point"]


@pytest.fixture(params=MODELS)
def posed(request, monkeypatch):
    """Build a held-out model at four stages with a constant for its blackbox, and its peer form."""
    functions = []

    def constant(function, argument, size, rowwise=False, **_):
        functions.append(function)
        return cp.Constant(np.zeros((argument.shape[0], size) if rowwise else size))

    monkeypatch.setattr(lm, "blackbox", constant)
    model = MODELS[request.param]
    problem, _ = model.build(stages=4)
    variables = sorted(problem.variables(), key=lambda variable: variable.id)
    nlp = model.peer_form(*functions, *(variable.value for variable in variables))
    point = nlp.start + np.random.default_rng(0).uniform(0, 0.1, nlp.start.size)
    return SimpleNamespace(problem=problem, variables=variables, nlp=nlp, point=point)


def test_a_peer_form_has_its_models_objective(posed):
    controls = posed.variables[-1]
    controls.value = posed.point[-controls.size :].reshape(controls.shape)
    assert posed.nlp.objective(posed.point) == pytest.approx(posed.problem.objective.value)


def test_a_peer_forms_derivatives_match_differences_and_keep_to_their_pattern(posed):
    nlp, point = posed.nlp, posed.point
    jacobian = nlp.jacobian(point)
    tolerances = {"rtol": 1e-3, "atol": 1e-3}
    np.testing.assert_allclose(jacobian, approx_fprime(point, nlp.rows, 1e-7), **tolerances)
    np.testing.assert_allclose(
        nlp.gradient(point), approx_fprime(point, nlp.objective), **tolerances
    )
    assert nlp.pattern is None or not jacobian[nlp.pattern == 0].any()
