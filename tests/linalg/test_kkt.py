"""The KKT system against dense linear algebra."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from lcpg_model.linalg.kkt import forms, system
from lcpg_model.linalg.kkt.fill import Fill, estimate_fill
from lcpg_model.linalg.patterns import Pattern


@pytest.mark.parametrize("form", [forms.Pivoted, forms.SparseLdl, forms.Condensed])
@pytest.mark.parametrize("seed", range(8))
def test_inertia_and_solution(form, seed, monkeypatch):
    monkeypatch.setattr(system, "_cheapest", lambda *patterns: (form(*patterns), 0.0))
    rng, (n, k, m) = np.random.default_rng(seed), (12, 3, 5)
    upper = np.triu(rng.normal(size=(n + k, n + k)) * (rng.random((n + k, n + k)) < 0.3))
    links, jacobian = rng.normal(size=(k, n)) / 3, rng.normal(size=(m, n))
    jacobian[-1] = 2 * jacobian[0]  # a repeated row
    parts = [sp.csr_array(part) for part in (upper, links, jacobian)]
    kkt = system.KktSystem(*map(Pattern.of, parts))
    spread = np.vstack([np.eye(n), links])
    hessian, along = spread.T @ (upper + np.triu(upper, 1).T) @ spread, null_space(jacobian)
    least = np.linalg.eigvalsh(along.T @ hessian @ along)[0]

    kkt.load(*(part.data for part in parts), np.ones(n))
    assert not kkt.factor(np.full(n, -least - 0.01), np.zeros(m))
    assert kkt.factor(np.full(n, -least + 0.01), np.zeros(m))
    gradient, rows = rng.normal(size=n), jacobian @ rng.normal(size=n)
    x, multipliers = kkt.solve(gradient, rows)
    assert_allclose(jacobian @ x, rows, atol=1e-6)
    assert_allclose(hessian @ x + (0.01 - least) * x + multipliers @ jacobian, gradient, atol=1e-6)


def graphs():
    rng, line = np.random.default_rng(0), sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(60, 60))
    children = np.arange(1, 4000)
    return {
        "grid": sp.kronsum(line, line),
        "tree": sp.coo_array(
            (np.ones(3999), (rng.integers(children), children)), shape=(4000, 4000)
        ),
        "random": sp.random_array((1500, 1500), density=0.004, rng=rng),
        "arrow": sp.coo_array((np.ones(3999), (0 * children, children)), shape=(4000, 4000)),
    }


@pytest.mark.parametrize("name", graphs())
def test_the_estimate_of_fill_is_near_the_factors(name):
    graph = graphs()[name]
    upper = sp.csc_matrix(sp.triu(graph + graph.T) + 1e4 * sp.eye_array(graph.shape[0]))
    true = Fill.of(np.diff(qdldl.Solver(upper, upper=True).factors()[0].indptr))
    assert true.entries / 2 <= estimate_fill(upper, np.inf).entries <= 8 * true.entries
