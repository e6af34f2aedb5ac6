"""Bad options are refused by name, and leave the variables alone."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm

REFUSED = [
    ({"max_iters": 5}, "max_iter'"),
    ({"algorithm": "lcsvgr"}, "lcsvrg"),
    ({"step": "fix"}, "fixed"),
    ({"levels": ["harmonic"]}, "levels"),
    ({"solver": "CLARABLE"}, "CLARABEL"),
    ({"solver": 3}, "solver"),
    ({"solver": "IPOPT"}, "Leave it out"),
    ({"ep": 1e-3}, "Use tol"),
    ({"k_ccp": 3}, "Use best_of"),
    ({"tau_ini": 1}, "Leave it out"),
    ({"x0": [1, 1]}, r"\.value"),
    *(({"tol": bad}, "tol must") for bad in (0, -1, 1, np.nan, np.inf, "1e-6", True, 10**400)),
    *(({"max_iter": bad}, "max_iter must") for bad in (-1, 2.5, np.inf, np.nan, True)),
    ({"time_limit": np.nan}, "time_limit"),
    ({"seed": -1}, "seed"),
    ({"best_of": 0}, "best_of"),
    ({"verbose": "no"}, "verbose"),
    ({"callback": 1}, "callback"),
    ({"executor": 4}, "executor"),
    ({"executor": ThreadPoolExecutor}, "executor"),
    ({"batch_size": 10}, "lcspg"),
    ({"strong_convexity": 1}, "fixed"),
    ({"solver_opts": [1]}, "solver_opts"),
    ({"solver_opts": {"max_iter": 5}}, "solver="),
    ({"solver": "IPM", "solver_opts": {"maxiter": 5}}, "max_iter"),
    ({"solver": "NATIVE", "solver_opts": {"max_iter": 0}}, "max_iter"),
    ({"solver": "CONEX", "solver_opts": {"dual_bound": -1}}, "dual_bound"),
    ({"solver": "CLARABEL", "solver_opts": {"nonsense": 1}}, "nonsense"),
    ({"solver": "CLARABEL", "solver_opts": {"name": 1}}, "name"),
    ({"solver": "CLARABEL", "solver_opts": {"max_iter": -1}}, "solver_opts"),
    ({"solver": "SCS", "solver_opts": {"nonsense": 1}}, "solver_opts"),
]


def model():
    x = cp.Variable(2, value=[2.0, 1.0])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - [0.3, 0.4])), [cp.sum_squares(x) >= 1]), x


@pytest.mark.parametrize(("options", "hint"), REFUSED, ids=lambda item: str(item)[:60])
def test_refused(options, hint):
    problem, x = model()
    with pytest.raises(lm.OptionError, match=hint):
        problem.solve(method="lcpg", **options)
    assert x.value.tolist() == [2, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "clarabel", "solver_opts": {"max_iter": 100}},
        {"tol": None, "solver": None, "solver_opts": None},
        {"max_iter": np.int32(99), "tol": np.float32(1e-6), "verbose": np.False_},
        {"max_iter": 1e4, "time_limit": np.inf},
    ],
    ids=str,
)
def test_accepted(options):
    assert model()[0].solve(method="lcpg", **options) == pytest.approx(0.25, rel=1e-5)
