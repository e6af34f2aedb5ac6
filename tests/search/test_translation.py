"""Each op's translation against our own values, with SCIP itself reading the text."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lcpg_model as lm
from lcpg_model.autodiff.tape import nodes_below
from lcpg_model.frontend.compiled import compiled
from lcpg_model.graph.affine import concatenate
from lcpg_model.search.scip.algebra import FORMULAS
from lcpg_model.search.scip.translation import Translation

scip = pytest.importorskip("pyscipopt")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # 0 is outside some domains
RNG = np.random.default_rng(0)
DATA, SQUARE = RNG.normal(size=(600, 6)), RNG.normal(size=(6, 6))
SIGNED = {
    "abs": cp.abs,
    "pos": cp.pos,
    "square": cp.square,
    "even power": lambda x: x**4,
    "odd power": lambda x: x**3,
    "exp": cp.exp,
    "logistic": lambda x: cp.logistic(30 * x),
    "xexp": cp.xexp,
    "huber": lambda x: cp.huber(x, 0.4),
    "sin": cp.nlp.sin,
    "cos": cp.nlp.cos,
    "tan": cp.nlp.tan,
    "sinh": cp.nlp.sinh,
    "tanh": lambda x: cp.nlp.tanh(20 * x),
    "asinh": lambda x: cp.nlp.asinh(1e4 * x),
    "atanh": cp.nlp.atanh,
    "atan": lambda x: lm.atan(50 * x),
    "asin": lm.asin,
    "acos": lambda x: lm.acos(cp.multiply(x[:3], x[3:])),
    "atan2": lambda x: lm.atan2(x, x[::-1]),
    "atan2 of terms": lambda x: lm.atan2(-cp.square(x[:3]), cp.nlp.sin(x[3:])),
    "atan2 of constants": lambda x: lm.atan2(x[:3], -0.5) + lm.atan2(np.arange(3) - 1, x[3:]),
    "tiny atan2": lambda x: lm.atan2(1e-7 * x[:3], 1e-7 * x[3:]),
    "product": lambda x: cp.multiply(x[:3], x[3:]),
    "quotient": lambda x: x[:3] / x[3:],
    "scad": lambda x: lm.scad(4 * x, 0.5, 3.7),
    "capped": lambda x: lm.capped_l1(x, 2, 0.5),
    "marked": lambda x: lm.smooth(cp.sum(cp.exp(x)), 3.0),
    "sum_squares": cp.sum_squares,
    "norm": lambda x: cp.norm(cp.reshape(x, (2, 3), order="C"), 2, axis=1),
    "p-norm": lambda x: cp.pnorm(x, 3),
    "max": lambda x: cp.max(cp.reshape(x, (2, 3), order="C"), axis=1),
    "sum_largest": lambda x: cp.sum_largest(x[:5], 2),
    "dotsort": lambda x: cp.dotsort(x, np.arange(6.0) ** 2),
    "log_sum_exp": lambda x: cp.log_sum_exp(100 * x),
    "prod": lambda x: cp.prod(x[:5]),
    "quad_form": lambda x: cp.quad_form(x, SQUARE + SQUARE.T),
    "sparse quad_form": lambda x: cp.quad_form(x, sp.csr_array(np.diag(SQUARE[0]))),
    "large quad_form": lambda x: cp.quad_form(DATA[:60] @ x, DATA[:60] @ DATA[:60].T - np.eye(60)),
    "data": lambda x: cp.sum(cp.nlp.sin(DATA @ x)),
    "matrix product": lambda x: cp.sum(
        cp.square(cp.outer(DATA[:24] @ x, x) @ cp.outer(x, DATA[:20] @ x))
    ),
    "cumsum": lambda x: cp.sum(cp.cumsum(cp.nlp.sin(DATA @ x))[::7] ** 2),
    "long arguments": lambda x: cp.sum(cp.nlp.sin(DATA[:40] @ x)) * cp.sum(cp.exp(DATA[:40] @ x)),
}
POSITIVE = {
    "power": lambda x: x**1.7,
    "root": cp.sqrt,
    "inverse": cp.inv_pos,
    "log": cp.log,
    "log1p": cp.log1p,
    "entr": cp.entr,
    "log mean": lambda x: (x[0] - x[1]) / cp.log(x[0] / x[1]),
    "rel_entr": lambda x: cp.rel_entr(x[:3], x[3:]),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[0], x[1]) + cp.quad_over_lin(x[:3], x[4]),
    "geo_mean": lambda x: cp.geo_mean(x[:3], [1, 2, 4]),
    "concave norm": lambda x: cp.pnorm(x, 0.5),
}


def instance_of(name):
    x = cp.Variable(6, bounds=[0.1, 1] if name in POSITIVE else [-1, 1])
    term = cp.vec((SIGNED | POSITIVE)[name](x), order="C")
    problem = cp.Problem(cp.Minimize(np.linspace(1, -2, term.size) @ term))
    return compiled(problem).instance(), compiled(problem)


@pytest.mark.parametrize("name", SIGNED | POSITIVE)
def test_scip_reads_our_own_value_at_random_points(name, tmp_path):
    nlp, source = instance_of(name)
    translation = Translation(nlp, source.is_integer)
    (path := tmp_path / "model.cip").write_text(translation.text)
    model = scip.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParam("numerics/feastol", 1e-5)
    variables = sorted(model.getVars(), key=lambda variable: int(variable.name))

    def holds(values):
        solution = model.createSol()
        for variable, value in zip(variables, values):
            model.setSolVal(solution, variable, value)
        return model.checkSol(solution, printreason=False, original=True)

    for own in np.random.default_rng(1).uniform(0.15 if name in POSITIVE else -0.9, 0.9, (3, 6)):
        values = translation.values(x := source.added.after(own))
        value = nlp.as_written(nlp.evaluate(x))[1]
        assert values[-1] == pytest.approx(value, rel=1e-9, abs=1e-7)
        assert holds(values)
        values[-1] -= 1e-3 * max(1, abs(value))
        assert not holds(values)


def test_those_cover_every_formula():
    covered = set()
    for model in (instance_of(name)[0].model for name in SIGNED | POSITIVE):
        numbers = nodes_below(model.graph, concatenate([model.objective, model.all_rows]))
        covered |= {model.graph.nodes[number].op.name for number in numbers}
    assert not set(FORMULAS) - covered
