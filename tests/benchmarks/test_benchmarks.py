"""The harness on tiny sizes. No verdict that depends on time is asserted."""

import json
import lzma
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import savemat
from scipy.optimize import approx_fprime, linprog

pytest.importorskip("cloudpickle")
pytest.importorskip("matplotlib")
pytest.importorskip("pandas")
pytest.importorskip("psutil")
pytest.importorskip("sklearn")

from benchmarks import __main__ as command
from benchmarks.data import hock_schittkowski, qplib
from benchmarks.harness import page, profiles, race, saved
from benchmarks.harness.figures import Figure, Findings
from benchmarks.harness.needs import Skipped, need
from benchmarks.models import endings, engineering, equalities, qcqp_peers
from benchmarks.sections import (
    SECTIONS,
    Section,
    endings_runs,
    engineering_runs,
    equalities_runs,
    geometry,
    growth,
    hock_schittkowski_runs,
    learning_runs,
    maros_runs,
    nist_runs,
    planted_runs,
    qcqp_agreement,
    qcqp_speed,
    qplib_runs,
    release,
    release_versions,
    route,
    scale,
    sparse_logistic,
    subproblems,
)
from benchmarks.sections.subproblem_figures import summarise
from reproductions import qcqp

# Maximise x y + 1 with x + y = 1, x^2 + y^2 >= 0.68, 0 <= x <= 1 and y >= 0: 1.16, at (0.8, 0.2).
TINY_QPLIB = (
    "TINY;QCQ;maximize;2 # variables;2;1;2 1 2.0;0.0;0;1.0;2;2 1 1 2.0;2 2 2 2.0;2;1 1 1.0;1 2 1.0;"
    "1E+30;1.0;1;2 0.68;1E+30;1;1 1.0;0.0;0;1E+30;1;1 1.0"
).replace(";", "\n")


def requires(*modules):
    for name in modules:
        pytest.importorskip(name)


def untimed_verdicts(findings):
    return {f.verdict for f in findings.figures if f.verdict and f.unit not in ("s", "ms", "x")}


@pytest.fixture
def data(tmp_path):
    (tmp_path / "qplib").mkdir()
    (tmp_path / "qplib" / "TINY.qplib.xz").write_bytes(lzma.compress(TINY_QPLIB.encode()))
    (tmp_path / "qplib" / "best_values.csv").write_text("name,solobjvalue\nTINY,1.16\n")
    return tmp_path


@pytest.mark.parametrize(
    ("value", "relation", "verdict", "winners"),
    [
        (1.0, "<=", "met", []),
        (3.0001, "<=", "MISSED", []),
        (4.0, "<=", "MISSED", ["peer"]),
        (2.0, ">=", "met", ["peer"]),
        (np.nan, "<=", "MISSED", ["peer"]),
        ("not reached", ">=", "MISSED", ["peer"]),
    ],
)
def test_verdicts_and_winners_follow_from_the_readings(value, relation, verdict, winners):
    figure = Figure("f", value, "s", relation, 2.0, {"peer": 3.0, "capped": "> 0.1"})
    assert (figure.verdict, figure.winners) == (verdict, winners)


def test_a_missing_peer_is_named_with_its_remedy():
    with pytest.raises(Skipped, match=r"no_such_peer: pip install"):
        need("numpy", "no_such_peer")


def test_sections_are_saved_skipped_or_failed_without_stopping_the_rest(
    tmp_path, monkeypatch, capsys
):
    findings = Findings([Figure("count", np.int64(3), target=2, peers={"peer": "> 5"})])
    monkeypatch.setitem(SECTIONS, "small", Section("Broken", lambda _: 1 / 0))
    monkeypatch.setitem(SECTIONS, "size", Section("Sound", lambda _: findings))
    saved.save(tmp_path / "small.json", findings)
    names = ["small", "qplib", "covtype", "news20", "size"]
    assert command.main(["--only", *names, "--out", str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert "ZeroDivisionError" in printed and printed.count("Skipped, since it needs --data") == 3
    assert "0 met, 1 missed" in printed
    assert [path.name for path in tmp_path.glob("*.json")] == ["size.json"]
    assert [saved.load(path).findings for path in tmp_path.glob("superseded/small.*")] == [findings]
    assert saved.load(tmp_path / "size.json").findings == findings


def test_the_page_is_rewritten_between_its_markers(tmp_path):
    document = tmp_path / "benchmarks.md"
    document.write_text(f"before\n{page.BEGIN}\nstale\n{page.END}\nafter\n")
    runs = [
        {"problem": problem, "method": method, "seconds": seconds, "solved": seconds < 9}
        for problem, times in {"a": (1, 2), "b": (9, 3), "c": (9, 9)}.items()
        for method, seconds in zip(("LCPG", "IPOPT"), times)
    ]
    assert profiles.profile(runs)["LCPG"].tolist() == [1, np.inf, np.inf]
    assert profiles.profile(runs)["IPOPT"].tolist() == [1, 2, np.inf]
    figure = Figure("solved", 1, "", ">=", 3, {"IPOPT": 2})
    saved.save(tmp_path / "hs.json", Findings([figure], runs=runs))
    page.write(document, tmp_path)
    text = document.read_text()
    assert text.startswith("before\n") and text.endswith("\nafter\n") and "stale" not in text
    assert "| solved | 1 | IPOPT 2 |" in text and "at least" not in text and "MISSED" not in text
    assert "'solved' is better for IPOPT; IPOPT is faster on 1 of 3 (b)" in text.replace("\\", "")
    assert "Not measured." in text and (tmp_path / page.PROFILE).exists()
    page.write(document, tmp_path)
    assert document.read_text() == text

    (tmp_path / "hs.json").write_text(json.dumps({"format": 0}))
    with pytest.raises(ValueError, match=r"hs\.json .*format 0"):
        page.write(document, tmp_path)


def test_learning_models_reach_the_specialised_tools_values():
    requires("skglm")
    findings = learning_runs.run({"small": (0, 60, 200, 0.2)}, digits=40)
    assert untimed_verdicts(findings) == {"met"}
    (pair,) = profiles.trials_of(Findings(findings.figures[:3]), "")[::2]
    assert pair["problem"] == "small" and pair["solved"]


def test_qplib_model_and_oracles_mean_what_the_file_says(data):
    instance, point = qplib.read(data / "qplib", "TINY"), np.array([0.5, 0.75])
    problem, nlp = qplib.build(instance), qplib.oracles(instance, 0)
    problem.var_dict["x"].value = point
    assert problem.objective.value == pytest.approx(1.375) == -nlp.objective(point)
    rows = [constraint.expr.value for constraint in problem.constraints]
    np.testing.assert_allclose([rows, nlp.all_rows(point)], [[0.68 - 0.8125, 0.25]] * 2)
    assert nlp.equality.tolist() == [False, True] and nlp.upper.tolist() == [1, np.inf]


@pytest.mark.parametrize("form", ["split", "epigraph", "scad"])
def test_the_peers_derivatives_match_finite_differences(form):
    rng = np.random.default_rng(0)
    if form == "scad":
        nlp = sparse_logistic.smooth_form((rng.normal(size=(9, 20)), rng.choice([-1.0, 1.0], 9)))
    else:
        oracle = qcqp_peers.Oracle(qcqp.generate(20, False, 0, nonzeros_per_row=3))
        nlp = qcqp_peers.smooth_form(oracle, lambda *_: None, exact=form == "epigraph")
    z = rng.uniform(0, 15 if form == "scad" else 1, 40)
    check = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    check(nlp.gradient(z), approx_fprime(z, nlp.objective))
    check(nlp.jacobian(z), np.atleast_2d(approx_fprime(z, nlp.rows)))
    if nlp.hessian is not None:
        weights = rng.random(12)
        numeric = approx_fprime(
            z, lambda v: weights @ np.vstack([nlp.gradient(v), nlp.jacobian(v)])
        )
        check(nlp.hessian(z, weights), numeric[:20, :20], atol=1e-3)


@pytest.mark.parametrize("peer", qcqp_peers.CALLBACK_PEERS)
def test_each_callback_peer_reaches_clarabels_value_and_is_stopped_there(peer):
    requires("cyipopt", "nlopt")
    instance = qcqp.generate(30, True, 0, nonzeros_per_row=5)
    reference = qcqp.build(instance)[0].solve(solver="CLARABEL")
    trace = qcqp_peers.run_callback_peer(peer, instance, reference)
    assert trace.points[-1][1] == pytest.approx(reference, rel=1e-5)
    assert trace.arrival(reference) == trace.points[-1][0]


def test_speed_section(monkeypatch):
    requires("cyipopt", "nlopt")
    # Every rung costs a process.
    last_rungs = {name: ladder[-1:] for name, ladder in qcqp_peers.CONIC_PEERS.items()}
    monkeypatch.setattr(qcqp_peers, "CONIC_PEERS", last_rungs)
    matched, speed_up, whole, *_ = qcqp_speed.race(qcqp_speed.Case(20, 10), convex=True)
    assert set(matched.peers) == {"IPOPT L-BFGS", "IPOPT exact", "CCSAQ", "SCS", "Clarabel"}
    assert not any(str(reading).startswith("failed") for reading in matched.peers.values())
    fastest = min(reading for reading in matched.peers.values() if isinstance(reading, float))
    assert speed_up.value == fastest / matched.value and matched.value <= whole.value


def test_agreement_section():
    requires("cyipopt")
    assert untimed_verdicts(qcqp_agreement.run(n=20)) == {"met"}


def test_route_section():
    figures = {figure.name: figure for figure in route.run(n=20, large=20).figures}
    assert figures["n = 20, LCPG, defaults via CVXPY: relative error"].value < 1e-6
    assert figures["n = 20: peak memory"].verdict == "met"


def test_hock_schittkowski_section():
    requires("cyipopt", "optiprofiler")
    assert len(hock_schittkowski.names()) == 80
    findings = hock_schittkowski_runs.run(["HS14", "HS71"])
    published = {"HS14": 9 - 2.875 * 7**0.5, "HS71": 17.0140173}
    assert len(findings.runs) == 6
    for run in findings.runs:
        assert run["objective"] == pytest.approx(published[run["problem"]], rel=1e-4)


def test_qplib_section(data):
    requires("cyipopt")
    findings = qplib_runs.run(data, starts=2, single="TINY")
    assert untimed_verdicts(findings) == {"met"}
    assert findings.table[0]["LCPG gap %"] == findings.table[0]["IPOPT gap %"] == 0


def test_dccp_section():
    requires("dccp")
    model = geometry.Model(partial(geometry.circle_packing, 2), penalty=1, speed_up=1)
    findings = geometry.run({"two circles": model}, starts=2)
    assert untimed_verdicts(findings) == {"met"}
    assert [run["method"] for run in findings.runs] == ["LCPG", "DCCP"] * 2


def test_scale_sections():
    growth = scale.sparse_qcqp((20, 40, 80)).figures
    assert growth[-1].value == growth[2].value / growth[0].value
    assert untimed_verdicts(scale.large_models(terms=50, side=4)) == {"met"}
    assert untimed_verdicts(scale.small_model()) == {"met"}


def test_scad_sections(tmp_path):
    assert untimed_verdicts(sparse_logistic.small()) == {"met"}

    rng = np.random.default_rng(0)
    measured, flags = rng.integers(100, size=(300, 10)), rng.random((300, 44)) < 0.1
    classes = np.where(measured[:, 0] + rng.normal(0, 30, 300) > 70, 3, 1)
    np.savetxt(tmp_path / "covtype.data", np.c_[measured, flags, classes], "%d", delimiter=",")
    figures = {f.name: f for f in sparse_logistic.covtype(tmp_path).figures}
    assert figures["LCSVRG: violation"].verdict == "met"
    assert figures["LCSVRG: excess over the best objective"].verdict == "met"

    (tmp_path / "news20").write_text("".join(f"{1 + i} {1 + i % 7}:2 9:1\n" for i in range(20)))
    assert untimed_verdicts(sparse_logistic.news20(tmp_path)) == {"met"}


@pytest.mark.parametrize(("exponent", "verdict"), [(1, "met"), (2, "MISSED")])
def test_subproblem_section_tells_linear_growth_from_quadratic(monkeypatch, exponent, verdict):
    sizes = {"DENSE_SHAPES": [(10, 3)], "SPARSE_SHAPES": [], "SCALING_SIZES": [20, 40]}
    for name, value in (sizes | {"REPEAT_SECONDS": 1e-9}).items():
        monkeypatch.setattr(subproblems, name, value)
    records = [r | {"seconds_per_step": r["d"] ** exponent} for r in subproblems.run()]
    findings = summarise(records)
    assert (findings.figures[-1].value, findings.figures[-1].verdict) == (exponent, verdict)
    assert list(findings.table[0])[:5] == ["rows", "d", "m", "NATIVE ms", "IPM ms"]


def attempt(seconds, excess=0.0, status="optimal", violation=0.0):
    return race.Attempt("method", status, seconds, 1 + excess, excess, violation)


def contest(ours, *theirs, name="model"):
    return race.Race(name, 1.0, ours, list(theirs))


FAILURE = attempt(10, status="user_limit")


@pytest.mark.parametrize(
    ("theirs", "seconds", "ending"),
    [
        ([attempt(2), attempt(1)], 1, "method"),
        ([attempt(2), attempt(1, excess=0.1)], 2, "method"),
        ([attempt(2, excess=0.1), attempt(1, status="infeasible")], 2, "method, worse point"),
        ([FAILURE, attempt(3, status="infeasible")], 3, "failed: infeasible"),
    ],
)
def test_the_rival_is_ipopts_faster_run_among_its_best(theirs, seconds, ending):
    result = contest(attempt(1), *theirs)
    assert (result.rival.seconds, result.rival_ending) == (seconds, ending)


def test_the_mean_speed_up_leaves_out_ipopts_failures_and_charges_our_misses():
    results = [contest(attempt(1), theirs) for theirs in (attempt(8), attempt(0.5), FAILURE)]
    solved, mean, worst = engineering_runs.summarise(results).figures
    assert (solved.value, solved.peers) == (3, {"IPOPT": 2})
    assert (mean.value, worst.value) == pytest.approx((2, 2))
    assert {solved.verdict, mean.verdict, worst.verdict} == {"met"}
    for miss in attempt(0.1, 2e-4), attempt(0.1, violation=1e-3), attempt(0.1, np.nan), FAILURE:
        figures = engineering_runs.summarise([*results, contest(miss, attempt(1))]).figures
        assert {figure.verdict for figure in figures} == {"MISSED"}


@pytest.mark.parametrize(
    ("name", "ours", "theirs", "met", "in_time"),
    [
        ("nearest_rotation_30", attempt(0.9), [attempt(0.01)], "listed", True),
        ("nearest_rotation_30", attempt(5), [attempt(2)], "listed", True),
        ("nearest_rotation_30", attempt(5), [FAILURE], "listed", False),
        ("nearest_rotation_30", attempt(0.1, 0.4), [attempt(1, 0.4)], "neither", False),
        ("small_single_pool", attempt(0.1, 0.4), [attempt(1, 0.4)], "IPOPT's", True),
        (
            "small_single_pool",
            attempt(1, 0.4),
            [attempt(1, 0.4), attempt(2, 0.2)],
            "neither",
            False,
        ),
        ("small_single_pool", attempt(0.1, 0.4, violation=1), [attempt(1, 0.4)], "neither", False),
    ],
)
def test_equality_models_are_held_to_a_value_and_an_allowance(name, ours, theirs, met, in_time):
    findings = equalities_runs.summarise([contest(ours, *theirs, name=name)])
    assert findings.table[0]["met"] == met
    assert [figure.value for figure in findings.figures] == [met != "neither", in_time]


def test_an_answer_is_scored_in_the_models_own_sense_and_scale():
    x = cp.Variable(2, bounds=[0, 1000])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x[0] == 100, x[1] <= 0.5])
    scored = race.lcpg(problem, listed=201.0)
    assert scored.excess == pytest.approx(0.5, abs=1e-4) and scored.ending == "worse point"
    x.value = [80, 0.6]
    assert race.scaled_violation(problem) == pytest.approx(0.2)


@pytest.mark.parametrize("links", [3, 20])
def test_the_linked_chains_value_is_that_of_its_convex_form(links):
    problem, value = engineering.linked_chain(links, equalities=False)
    assert problem.solve(solver="CLARABEL") == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("name", engineering.MODELS | equalities.MODELS)
def test_each_model_builds_with_a_value(name):
    problem, value = (engineering.MODELS | equalities.MODELS)[name]()
    assert problem.variables() and np.isfinite(value)


def test_growth_is_measured_only_between_converged_runs():
    small, big = growth.Cost(attempt(1), 0.25, 0.125), growth.Cost(attempt(30), 0.5, 1.0)
    figures = growth.growth("model", small, big)
    assert [(f.value, f.verdict) for f in figures] == [(30, "MISSED"), (2, "met"), (8, "")]
    figures = growth.growth("model", small, growth.Cost(FAILURE, 0.5, 1.0))
    assert [f.verdict for f in figures] == ["MISSED", "MISSED", ""]


def reply(objective, seconds=1.0, violation=0.0):
    scores = {"objective": objective, "seconds": seconds, "violation": violation}
    return {"name": "HS", "status": "optimal", **scores}


@pytest.mark.parametrize(
    ("today", "verdicts"),
    [
        (reply(-2.0, seconds=1.2), ["met", "", "met"]),
        (reply(-1.99, seconds=1.3), ["MISSED", "", "MISSED"]),
        (reply(-3.0, violation=0.1), ["MISSED", "", "met"]),
    ],
)
def test_today_is_held_to_the_releases_objective_and_time(today, verdicts):
    assert [f.verdict for f in release.compare("case", [today], [reply(-2.0)])] == verdicts
    collection = release.compare_collection([today], [reply(-2.0)])
    assert [f.verdict for f in collection.figures] == verdicts
    assert len(collection.table) == (verdicts[0] == "MISSED")


def test_a_missing_release_skips_its_section():
    with pytest.raises(Skipped, match="commit 0000000"), release_versions.versions("0000000"):
        pass


@pytest.mark.parametrize("name", endings.MODELS)
def test_each_model_that_invites_a_wrong_status_ends_rightly(name):
    row = endings_runs.judge(name, endings.MODELS[name])
    assert row["met"] != "no", row


@pytest.mark.parametrize("listed", [1.0, np.inf, -np.inf])
def test_an_ending_other_than_the_listed_one_is_a_miss(listed):
    findings = endings_runs.run({"cusp": lambda: (endings.small_cusp()[0], listed)})
    assert untimed_verdicts(findings) == {"MISSED"}


def test_other_minima_are_told_from_points_that_are_none():
    def least_variance(held):
        w = cp.Variable(10, nonneg=True)
        risk = cp.quad_form(w, endings.asset_covariance())
        cp.Problem(cp.Minimize(1e3 * risk), [cp.sum(w) == 1, w[~held] == 0]).solve(cp.CLARABEL)
        return w.value

    ranks = np.argsort(np.argsort(-least_variance(np.arange(10) > 0)))
    assert endings_runs.is_best_on_five_assets(least_variance(ranks < 5))
    assert not endings_runs.is_best_on_five_assets(least_variance(ranks < 4))
    assert not endings_runs.is_best_on_five_assets((ranks < 5) / 5)

    G, signal = endings.sparse_signal()
    other = linprog(np.arange(100.0)[::-1], A_eq=G, b_eq=G @ signal).x
    assert endings_runs.is_vertex(signal) and endings_runs.is_vertex(other)
    assert not endings_runs.is_vertex((signal + other) / 2)


def test_planted_section_counts_and_lists_what_is_not_right():
    verdicts = ["right"] * 97 + ["not optimal", "false optimal", "false infeasible"]
    findings = planted_runs.summarise([{"verdict": verdict} for verdict in verdicts])
    assert [f.value for f in findings.figures] == [1, 1, 0, 97]
    assert [f.verdict for f in findings.figures] == ["MISSED", "MISSED", "met", "MISSED"]
    assert len(findings.table) == 3


@pytest.mark.parametrize("section", ["maros", "nist"])
def test_a_collection_is_skipped_without_its_files(section, tmp_path):
    for folder in None, tmp_path:
        with pytest.raises(Skipped, match=f"DIR/{section}"):
            SECTIONS[section].run(folder)


@pytest.mark.parametrize(("optimum", "verdict"), [(3.625, "met"), (3.626, "MISSED")])
def test_maros_section(tmp_path, optimum, verdict):
    """Minimise |x|^2 + 3 with x + y = 1, x <= 0.25 and y >= 0."""
    (folder := tmp_path / "maros").mkdir()
    rows = {"A": [[1, 1], [1, 0], [0, 1]], "l": [1, -1e20, 0], "u": [1, 0.25, 1e20]}
    savemat(folder / "TINY.mat", {"P": 2 * np.eye(2), "q": [0, 0], "r": 3} | rows)
    (folder / "optima.csv").write_text(f"name,optimum\nABSENT,0\nTINY,{optimum}\n")
    findings = maros_runs.run(tmp_path)
    assert untimed_verdicts(findings) == {verdict} and len(findings.table) == 1
    assert findings.figures[0].peers == {"Clarabel": verdict == "met"}


@pytest.mark.parametrize(("certified", "verdict"), [(0.02, "met"), (0.01, "MISSED")])
def test_nist_section(tmp_path, certified, verdict):
    """2 x^3, with the readings at x = 1 off by 0.1 either way."""
    head = ["b1 = 1 3 2 0", "b2 = 2 4 3 0", f"Residual Sum of Squares: {certified}"]
    (tmp_path / "nist").mkdir()
    lines = [*head, *[""] * 57, "1.9 1", "2.1 1", "16 2"]
    (tmp_path / "nist" / "DanWood.dat").write_text("\n".join(lines))
    findings = nist_runs.run(tmp_path)
    assert untimed_verdicts(findings) == {verdict} and len(findings.runs) == 2
    named = nist_runs.summarise([row | {"LCPG": "plateau"} for row in findings.runs])
    assert [f.verdict for f in named.figures[:2]] == ["MISSED", "met"]
