"""CVXPY's habits, users' data and text, and atoms that this package has never seen."""

import io
import shutil
import subprocess
import sys
import zipfile

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from numpy.testing import assert_allclose, assert_array_equal

import lcpg_model as lm
from lcpg_model.report.table import Column, Table
from reproductions import datasets
from tests.checks import minimise
from tests.compare.workers import dask_client, in_process

RNG = np.random.default_rng(0)
A = RNG.normal(size=(60, 3))
Y = A @ [1, 2, 3.0] + RNG.normal(size=60)


def ring(name="x"):
    x = cp.Variable(2, name=name)
    return minimise(cp.sum_squares(x - [0.3, 0.4]), cp.norm(x) >= 1)


@pytest.mark.parametrize(
    "options",
    [
        {"gp": False, "qcp": False, "nlp": False, "ignore_dpp": True, "enforce_dpp": True},
        {"canon_backend": "SCIPY", "requires_grad": True, "solver_verbose": False},
        {"solver": "SCS", "eps": 1e-9},
        {"solver_path": ["GUROBI", ("CLARABEL", {"max_step_fraction": 0.9})]},
    ],
    ids=str,
)
def test_cvxpys_keywords_are_taken(options):
    assert ring().solve(method="lcpg", **options) == pytest.approx(0.25, abs=1e-5)
    assert lm.solve(ring(), **options).value == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gp": True}, "Leave it out"),
        ({"solver": "CLARABEL", "max_itr": 5}, "Did you mean 'max_iter'"),
        ({"solver": "CLARABEL", "nope": 1}, "CLARABEL refused"),
        ({"solver": "CLARABEL", "solver_opts": {"direct_solve_method": "nope"}}, "refused"),
        ({"solver": "SCS", "solver_opts": {"eps": "small"}}, "SCS refused"),
        ({"solver": "NATIVE", "nope": 1}, "NATIVE has no option"),
        ({"solver_path": "SCS"}, "must be a list"),
        ({"solver_path": ["GUROBI"]}, "no installed"),
    ],
    ids=str,
)
def test_wrong_ones_are_named(options, words):
    with pytest.raises(lm.OptionError, match=words):
        lm.solve(ring(), **options)


@pytest.mark.parametrize(
    "outside",
    [np.nan, np.inf, (np.nan, np.nan), (np.nan, None), [np.inf, []], (1.0, np.nan)],
    ids=str,
)
def test_a_blackbox_may_say_undefined_in_any_form(outside):
    def fun(v):
        return outside if v.min() <= 0 else (np.sum(5 * v - np.log(v)), 5 - 1 / v)

    problem = minimise(lm.blackbox(fun, cp.Variable(2, value=[1.0, 1.0])))
    assert lm.solve(problem).value == pytest.approx(2 + 2 * np.log(5))


def squares(w, rows, targets):
    error = rows @ w - targets
    return error @ error / len(error), 2 * rows.T @ error / len(error)


def fit(*data, fun=squares, **options):
    w = cp.Variable(3)
    assert lm.solve(minimise(lm.finite_sum(fun, w, *data)), **options).status == cp.OPTIMAL
    return w.value


@pytest.mark.parametrize("algorithm", ["lcpg", "lcsvrg"])
@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_a_function_that_overwrites_its_data_harms_nothing(kind, algorithm):
    def in_place(w, rows, targets):
        rows *= 2
        targets *= 2
        return squares(w, rows, targets)

    rows, targets = kind(A), Y.copy()
    assert_allclose(
        fit(rows, targets, fun=in_place, algorithm=algorithm), np.linalg.lstsq(A, Y)[0], atol=1e-3
    )
    assert_array_equal(targets, Y)
    assert_array_equal(sp.csr_array(rows).toarray(), A)


def test_frames_with_bool_and_nullable_columns():
    frame = pd.DataFrame({"a": pd.array(A[:, 0], "Float64"), "b": A[:, 1] > 0})
    frame["c"] = pd.array(np.round(A[:, 2]), "Int64")
    expected = np.linalg.lstsq(frame.to_numpy(float), Y)[0]
    assert_allclose(fit(frame, pd.Series(Y, dtype="Float64")), expected, atol=1e-3)
    frame.loc[4, "c"] = pd.NA
    with pytest.raises(lm.ModelError, match=r"NaN at index \[4, 2\]"):
        fit(frame, Y)


def test_dask_beside_numpy_with_no_client_and_with_a_restarted_one():
    da = pytest.importorskip("dask.array")
    problem = minimise(lm.finite_sum(squares, cp.Variable(3), da.from_array(A, chunks=30), Y))
    best = np.linalg.lstsq(A, Y)[1][0] / len(Y)
    assert lm.solve(problem).value == pytest.approx(best)
    with dask_client(workers=1) as client:
        lm.solve(problem, warm_start=False, max_iter=1)
        client.restart()
        assert lm.solve(problem).value == pytest.approx(best)


@pytest.mark.parametrize("kind", [sp.lil_array, sp.dok_array, sp.dia_array, sp.lil_matrix])
def test_any_sparse_format_as_a_parameter(kind):
    x = cp.Variable(3)
    lm.solve(minimise(cp.sum_squares(cp.Parameter((3, 3), value=kind(2 * np.eye(3))) @ x - 1)))
    assert_allclose(x.value, 0.5, atol=1e-5)


@in_process()
def test_compare_scores_dccp_although_names_repeat():
    x, y = cp.Variable(2, name="x"), cp.Variable(2, name="x")
    problem = minimise(cp.sum_squares(x - [0.3, 0.4]) + cp.sum_squares(y - 5), cp.norm(x) >= 1)
    assert lm.compare(problem, ["dccp"], kkt=False).rows[0].objective == pytest.approx(
        0.25, abs=1e-3
    )


COVTYPE = (",".join(["7"] * 10 + ["0"] * 44 + ["3"]) + "\n") * 3


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    "files",
    [
        {"covtype.zip": zipped({"covtype.data": COVTYPE, "__MACOSX/._covtype.data": "\0"})},
        {"covtype.zip": zipped({"d/": "", "d/covtype.data": COVTYPE, "d/covtype.info": "notes"})},
        {"covtype/covtype.data": COVTYPE.encode()},
        {"covtype/other": b"", "covtype.data": b"1998\n54 features\n" + COVTYPE.encode()},
        {"news20": b"20 Newsgroups, saved 10:30\n1 1:2\n12 2:1\n3 1:1\n"},
    ],
    ids=range(5),
)
def test_ordinary_archives_folders_and_titles(files, tmp_path):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    load = datasets.load_news20 if "news20" in files else datasets.load_covtype
    assert load(tmp_path)[0].shape[0] == 3


def test_explain_passes_on_no_control_character():
    assert lm.reformulate(ring("a\x1b[31m\x07\u202eb")).explain().replace("\n", "").isprintable()


LABELS = [
    "τ=10, Λ ≤ 5 µs",
    "--fast ``a'' !` \"b\"",
    "née Čech, Straße",
    "数据 🙂",
    r"50% $x_1^2$ \\ {~}",
]


def test_latex_keeps_labels_as_typed(tmp_path):
    table = Table([Column("method")], [[label] for label in LABELS]).to_latex()
    assert r"$\tau$=10, $\Lambda$ $\le$ 5" in table and "-{}-fast" in table and "U+6570" in table
    if shutil.which("pdflatex"):
        page = f"\\documentclass{{article}}\\begin{{document}}\n{table}\\end{{document}}\n"
        (tmp_path / "page.tex").write_text(page, encoding="utf-8")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout


class cubes(Atom):
    """Of each entry of a matrix, times a weight."""

    def shape_from_args(self):
        return self.args[0].shape

    def sign_from_args(self):
        return False, False

    def numeric(self, values):
        return values[1] * values[0] ** 3

    def _grad(self, values):
        return [sp.diags_array((3 * values[1] * values[0] ** 2).ravel("F")), None]

    is_atom_convex = is_atom_concave = is_incr = is_decr = lambda self, *_: False


def test_an_unknown_atom_with_a_gradient_works_and_is_noted():
    X, weights = cp.Variable((2, 3), value=np.ones((2, 3))), np.arange(1.0, 7).reshape(2, 3)
    problem = minimise(cp.sum(X), cubes(X, weights) >= 8)
    assert "Slow: the atom cubes has no rule" in lm.reformulate(problem).explain()
    assert lm.solve(problem).status == cp.OPTIMAL
    assert_allclose(X.value, 2 / np.cbrt(weights), rtol=1e-5)


def test_rules_are_found_when_an_atom_becomes_a_function_or_a_subclass():
    script = """
import cvxpy as cp
class Renamed(cp.huber): pass
class Later(cp.exp): pass
cp.huber = lambda x, M=1: Renamed(x, M)
import lcpg_model as lm
x = cp.Variable()
problem = cp.Problem(cp.Minimize(cp.huber(x - 9) + Later(x)))
assert "Slow" not in lm.reformulate(problem).explain()
assert abs(problem.solve(method="lcpg") - 17.613706) < 1e-5
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
