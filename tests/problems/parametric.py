"""Models with Parameters, one for each route through a local solve, and the solve's arguments."""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from lcpg_model.control.limits import Limits
from lcpg_model.local.request import Cutoff, Effort, StepKind
from lcpg_model.options import Options
from lcpg_model.session.session import Session
from tests.checks import minimise

RNG = np.random.default_rng(0)
DATA, TARGET = RNG.normal(size=(40, 6)), RNG.normal(size=6)


@dataclass
class Call:
    """The arguments of `LocalSolver.solve`, as a problem stands now."""

    session: Session
    arguments: dict = field(repr=False)

    @classmethod
    def of(cls, problem, **options):
        session = Session(problem, Options(**options))
        arguments = {
            "parameters": session.parameters,
            "bounds": session.bounds,
            "start": session.start,
            "effort": Effort(steps=options.get("max_iter", 600), restarts=1, escapes=True),
            "limits": Limits(),
            "cutoff": Cutoff(),
        }
        return cls(session, arguments)

    def __call__(self, **changes):
        arguments = self.arguments | changes
        solver = replace(self.session.solver, parameters=arguments.pop("parameters"))
        return solver.solve(**arguments)


def _leaves():
    return cp.Variable(6, value=np.full(6, 0.8)), cp.Parameter(6, value=TARGET.copy())


def _curved(x, target):
    return cp.sum_squares(x - target) + cp.sum(cp.nlp.cos(x)) / 2


def newton():
    x, target = _leaves()
    return minimise(_curved(x, target), x[0] * x[1] == 0.5, cp.sum_squares(x) >= 3), {}


def sparse_newton():
    x = cp.Variable(200, value=np.ones(200))
    target = cp.Parameter(200, value=np.resize(TARGET, 200))
    return minimise(_curved(x, target), cp.multiply(x[1:], x[:-1]) <= 0.2), {}


def quasi_newton():
    x, target = _leaves()
    return minimise(_curved(x, target) + cp.sum(lm.scad(x, 0.1, 3.7)), cp.sum_squares(x) >= 3), {
        "inexact": True
    }


def kinks():
    x, target = _leaves()
    cost = _curved(x, target) + cp.norm1(x) / 4 + cp.max(x) + cp.sum(cp.pos(DATA[:3] @ x))
    return minimise(cost + cp.norm(x - 1), x[0] * x[1] == 0.5), {}


def cone():
    x, target = _leaves()
    return minimise(_curved(x, target), cp.ExpCone(x[0], cp.Constant(1.0), x[1] + target[2])), {}


def matrix_parameter():
    x, matrix = _leaves()[0], cp.Parameter((4, 6), value=DATA[:4].copy())
    cost = _curved(x, TARGET) + cp.sum(cp.log1p(cp.square(matrix @ x)))
    return minimise(cost, matrix @ x <= 0.5, x[0] * x[1] == 0.5), {}


def _wells(v):
    return np.sum(v**4 / 4 - v**2 / 8), v**3 - v / 4


def users_code():
    x, target = _leaves()
    return minimise(lm.blackbox(_wells, x) + cp.sum_squares(x - target), x[0] * x[1] >= 0.5), {}


def stochastic():
    x, target = _leaves()
    cost = cp.sum(cp.logistic(DATA @ x - 1)) / 40 + cp.sum_squares(x - target)
    options = {"algorithm": "lcsvrg", "batch_size": 8, "max_iter": 40}
    return minimise(cost, cp.sum_squares(x) >= 3), options


# Each with the steps that it is there for.
ROUTES = {
    **dict.fromkeys((newton, sparse_newton, kinks, cone, matrix_parameter), StepKind.NEWTON),
    **dict.fromkeys((quasi_newton, users_code, stochastic), StepKind.QUASI_NEWTON),
}
