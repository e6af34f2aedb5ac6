"""LCSPG and LCSVRG, on sums that the compiler finds and on sums given as code."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.ops.sampled import Sample
from lcpg_model.stochastic.estimators import Estimator, sampled_terms

N, D = 1200, 4
RNG = np.random.default_rng(0)
A = RNG.standard_normal((N, D)) * (RNG.random((N, D)) < 0.7)
B = A @ [2.0, -1.0, 0.0, 0.5] + RNG.standard_normal(N)
Y, WEIGHTS = np.sign(B), RNG.uniform(0.5, 2, N)
CLASSES = np.eye(3)[np.digitize(B, [-1, 1])]
ALGORITHMS = ["lcspg", "lcsvrg"]


def logistic(margin, rows=slice(None)):
    return cp.logistic(-cp.multiply(Y[rows], margin))


def softmax(w, r):
    scores = A[r] @ cp.reshape(w[: 3 * D], (D, 3), order="F")
    return cp.sum(cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(CLASSES[r], scores), axis=1))


# Each maps the variable and a choice of rows to those rows' total loss.
LOSSES = {
    "logistic": lambda w, r: cp.sum(logistic(A[r] @ w[:D], r)),
    "sparse": lambda w, r: cp.sum(logistic(sp.csr_array(A[r]) @ w[:D], r)),
    "intercept": lambda w, r: cp.sum(logistic(A[r] @ w[:D] + w[D], r)),
    "mean": lambda w, r: len(r) * cp.mean(logistic(A[r] @ w[:D], r)),
    "weights": lambda w, r: WEIGHTS[r] @ logistic(A[r] @ w[:D], r),
    "weights last": lambda w, r: logistic(A[r] @ w[:D], r) @ WEIGHTS[r],
    "multiplied": lambda w, r: cp.sum(cp.multiply(WEIGHTS[r], logistic(A[r] @ w[:D], r))),
    "likelihood": lambda w, r: cp.sum(
        cp.logistic(A[r] @ w[:D]) - cp.multiply(Y[r] > 0, A[r] @ w[:D])
    ),
    "sum_squares": lambda w, r: cp.sum_squares(A[r] @ w[:D] - B[r]),
    "square": lambda w, r: cp.sum((A[r] @ w[:D] - B[r]) ** 2),
    "norm squared": lambda w, r: cp.norm(A[r] @ w[:D] - B[r]) ** 2,
    "transposed": lambda w, r: cp.sum_squares(w[:D] @ A[r].T - B[r]),
    "scaled": lambda w, r: cp.sum_squares(2 * (A[r] @ w[:D]) - B[r] / 3),
    "huber": lambda w, r: cp.sum(cp.huber(A[r] @ w[:D] - B[r], 0.5)),
    "cauchy": lambda w, r: cp.sum(cp.log1p(cp.square(A[r] @ w[:D] - B[r]))),
    "column": lambda w, r: cp.sum_squares(A[r] @ cp.reshape(w[:D], (D, 1), order="F") - B[r, None]),
    "parameter": lambda w, r: cp.sum_squares(
        cp.Parameter(A[r].shape, value=A[r]) @ w[:D] - cp.Parameter(len(r), value=B[r])
    ),
    "outputs": lambda w, r: cp.sum_squares(
        A[r] @ cp.reshape(w[: 3 * D], (D, 3), order="F") + w[-3:] - CLASSES[r]
    ),
    "frobenius": lambda w, r: (
        cp.norm(A[r] @ cp.reshape(w[: 3 * D], (D, 3), order="F") - CLASSES[r], "fro") ** 2
    ),
    "squared hinge": lambda w, r: cp.sum(cp.pos(1 - cp.multiply(Y[r], A[r] @ w[:D])) ** 2),
    "softmax": softmax,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("sample", [None, Sample(3, 50)], ids=["all", "batch"])
def test_sampled_loss_is_the_loss_of_those_rows(name, sample):
    w = cp.Variable(3 * D + 3)
    x, direction = np.random.default_rng(1).standard_normal((2, w.size))
    problem = cp.Problem(cp.Minimize(LOSSES[name](w, np.arange(N)) / N))
    model = compiled(problem, sample=True).instance()
    (term,) = Estimator(model).terms.values()
    term.use(sample)
    rows = sample.rows(N) if sample else np.arange(N)
    reference = LOSSES[name](w, rows) / len(rows)

    def expected(at):
        w.value = at
        return reference.value

    point = model.evaluate(x)
    slope = (expected(x + 1e-6 * direction) - expected(x - 1e-6 * direction)) / 2e-6
    assert point.objective == pytest.approx(expected(x), rel=1e-10)
    assert model.linearize(point).gradient @ direction == pytest.approx(slope, rel=1e-5)


def logistic_code(w, rows, labels):
    margin = -labels * (rows @ w)
    return np.logaddexp(0, margin).mean(), rows.T @ (-labels * expit(margin)) / len(labels)


def classifier(loss=lambda w: cp.sum(logistic(A @ w)) / N):
    w = cp.Variable(D, value=np.zeros(D))
    return cp.Problem(cp.Minimize(loss(w)), [cp.sum(lm.scad(w, 1, 4)) <= 1.5]), w


@pytest.fixture(scope="module")
def optimum():
    return lm.solve(classifier()[0]).value


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_matrix], ids=["dense", "sparse"])
def test_converges_through_feasible_points(algorithm, kind, optimum):
    problem, w = classifier(lambda w: lm.finite_sum(logistic_code, w, kind(A), Y))
    points = []
    result = lm.solve(problem, algorithm=algorithm, callback=lambda it: points.append(it.value(w)))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(optimum, rel=1e-5)
    assert max(lm.scad(point, 1, 4).value.sum() for point in points) <= 1.5
    assert np.all(np.diff([record.passes for record in result.history]) >= 0)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_several_sums_with_regularisers_maximised(algorithm):
    w, weight = cp.Variable(D), cp.Parameter(nonneg=True, value=0.1)
    losses = cp.mean(logistic(A @ w)) + weight * cp.sum(cp.huber(A[:700] @ w - B[:700])) / 700
    problem = cp.Problem(cp.Maximize(-losses - 0.01 * cp.norm1(w) - 0.01 * cp.sum_squares(w)))
    assert len(sampled_terms(compiled(problem, sample=True).model)) == 2
    for weight.value in (0.1, 2.0):
        w.value = np.zeros(D)
        found = problem.solve(method="lcpg", algorithm=algorithm)
        assert found == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_softmax_with_a_matrix_variable():
    w = cp.Variable((D, 3))
    loss = cp.sum(cp.log_sum_exp(A @ w, axis=1)) - cp.sum(cp.multiply(CLASSES, A @ w))
    problem = cp.Problem(cp.Minimize(loss / N), [cp.sum_squares(w) <= 2])
    found = problem.solve(method="lcpg", algorithm="lcsvrg")
    w.value = None
    assert found == pytest.approx(problem.solve(method="lcpg"), rel=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_fixed_steps_on_a_recognised_sum(algorithm, optimum):
    result = lm.solve(classifier()[0], algorithm=algorithm, step="fixed", max_iter=60)
    assert all(record.feasible for record in result.history)
    assert result.value == pytest.approx(optimum, rel=3e-2)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("size", [1, 100 * N])
def test_any_first_batch_converges_with_a_checkpoint_every_few_passes(algorithm, size, optimum):
    result = lm.solve(classifier()[0], algorithm=algorithm, batch_size=size)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(optimum, rel=1e-5))
    assert result.history[1].passes < 10


def test_a_full_pass_in_pieces(monkeypatch):
    monkeypatch.setattr("lcpg_model.stochastic.row_loss.PIECE", 500)
    model, x = compiled(classifier()[0], sample=True).instance(), np.arange(1.0, D + 1)
    point, (value, gradient) = model.evaluate(x), logistic_code(x, A, Y)
    assert point.objective == pytest.approx(value)
    assert model.linearize(point).gradient == pytest.approx(gradient)


def test_a_sum_used_twice_is_sampled_once():
    loss = cp.mean(logistic(A @ cp.Variable(D)))
    problem = cp.Problem(cp.Minimize(loss + 2 * loss))
    assert len(sampled_terms(compiled(problem, sample=True).model)) == 1
    assert problem.solve(method="lcpg", algorithm="lcsvrg") == pytest.approx(3 * loss.value)


def test_new_parameter_data_is_sampled():
    w, targets = cp.Variable(D), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - targets) / N))
    for targets.value in (B, Y):
        lm.solve(problem, algorithm="lcsvrg")
        assert w.value == pytest.approx(np.linalg.lstsq(A, targets.value)[0], abs=1e-4)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "term",
    [
        cp.sum_squares,
        lambda w: cp.sum(cp.pos(A @ w)),
        lambda w: cp.sum(lm.smoothed(cp.abs(A @ w), 0.1)),
    ],
)
def test_nothing_to_sample_is_refused_by_name(algorithm, term):
    w = cp.Variable(D, name="coef")
    with pytest.raises(lm.OptionError, match=r"(?s)nothing to sample.*coef"):
        lm.solve(cp.Problem(cp.Minimize(term(w))), algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_seed_decides_the_run(algorithm):
    first, again, other = (
        lm.solve(classifier()[0], algorithm=algorithm, seed=seed, max_iter=8).value
        for seed in (1, 1, 2)
    )
    assert first == again != other


def watched():
    calls = []

    def fun(w, rows, labels):
        calls.append((len(labels), w))
        return logistic_code(w, rows, labels)

    return classifier(lambda w: lm.finite_sum(fun, w, A, Y, lipschitz=0.25))[0], calls


@pytest.mark.parametrize(
    ("algorithm", "given", "batch"),
    [("lcspg", None, 41), ("lcsvrg", None, 8 * math.ceil(math.sqrt(N))), ("lcsvrg", 17, 17)],
)
def test_the_papers_batches_and_feasible_iterates(algorithm, given, batch, optimum):
    problem, calls = watched()
    result = lm.solve(problem, algorithm=algorithm, step="fixed", max_iter=40, batch_size=given)
    assert {size for size, _ in calls} == {batch, N}
    assert max(lm.scad(point, 1, 4).value.sum() for _, point in calls) < 1.5
    assert result.value == pytest.approx(optimum, rel=3e-2)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_fixed_steps_are_those_of_algorithms_2_and_3(algorithm, monkeypatch):
    """The paper's recursions, written out on the same batches, pass through the same objectives."""
    batches, draw = {}, Sample.rows
    monkeypatch.setattr(
        Sample, "rows", lambda sample, count: batches.setdefault(sample, draw(sample, count))
    )
    period, steps = math.ceil(math.sqrt(N)), 80  # over two rounds of LCSVRG
    w = cp.Variable(D, value=np.zeros(D))
    problem = cp.Problem(cp.Minimize(cp.mean(logistic(A @ w))), [cp.sum_squares(w) <= 100])
    result = lm.solve(problem, algorithm=algorithm, step="fixed", max_iter=steps)

    def gradient(x, rows=slice(None)):
        return logistic_code(x, A[rows], Y[rows])[1]

    lipschitz = np.linalg.norm(A, 2) ** 2 / (4 * N)
    drawn = list(batches.values())
    x = previous = np.zeros(D)
    rows_read, losses = 0, []
    for k in range(steps):
        if algorithm == "lcspg":
            estimate = gradient(x, drawn[k])
            rows_read += steps + 1
        elif k % period == 0:
            estimate = gradient(x)
            rows_read += N
        else:
            estimate = estimate + gradient(x, drawn[k - 1]) - gradient(previous, drawn[k - 1])
            rows_read += 2 * 8 * period
        previous, x = x, x - estimate / lipschitz  # the ball is never reached
        losses.append(logistic_code(x, A, Y)[0])
    records = result.history[1:-1]  # the last record repeats the best point
    assert records[-1].iteration >= 2 * period
    for record in records:
        assert record.objective == pytest.approx(losses[record.iteration - 1], rel=1e-6)
    # The solver also corrects the estimate at the end of a round, where the paper does not.
    assert result.history[-1].passes == pytest.approx(rows_read / N, rel=0.05)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_passes_count_the_rows_read(algorithm):
    problem, calls = watched()
    read = []
    result = lm.solve(
        problem,
        algorithm=algorithm,
        max_iter=12,
        callback=lambda it: read.append(sum(size for size, _ in calls) / N),
    )
    assert [record.passes for record in result.history] == pytest.approx(read)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_iter": 0}, {"max_iter": 3}])
def test_a_limit_leaves_a_feasible_point_and_its_true_value(algorithm, limit):
    problem, _ = classifier(lambda w: lm.finite_sum(logistic_code, w, A, Y))
    result = lm.solve(problem, algorithm=algorithm, **limit)
    assert result.status == cp.USER_LIMIT
    assert result.value == pytest.approx(problem.objective.value, rel=1e-12)
    assert problem.constraints[0].violation() == 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_from_an_infeasible_start_with_a_nonlinear_equality(algorithm):
    w = cp.Variable(D, value=np.full(D, 3.0))
    loss = cp.Minimize(cp.mean(logistic(A @ w)))
    found = lm.solve(cp.Problem(loss, [cp.sum_squares(w) == 1]), algorithm=algorithm).value
    assert found == pytest.approx(lm.solve(cp.Problem(loss, [cp.norm(w) <= 1])).value, rel=1e-5)


@pytest.mark.parametrize("algorithm", ["lcpg", *ALGORITHMS])
def test_expectation(algorithm):
    x = cp.Variable(2)
    loss = lm.expectation(
        lambda x, batch: (((x - batch) ** 2).sum(axis=1).mean(), 2 * (x - batch.mean(axis=0))),
        x,
        lambda rng, size: rng.normal([0.3, 0.4], 0.2, (size, 2)),
    )
    result = lm.solve(cp.Problem(cp.Minimize(loss), [cp.sum_squares(x) >= 1]), algorithm=algorithm)
    assert result.status == cp.OPTIMAL_INACCURATE
    assert x.value == pytest.approx([0.6, 0.8], abs=1e-2)


@pytest.mark.parametrize(
    "data", [(), (A, Y[1:]), (A[:0],), (3.0,), (A * np.nan,), ([[1.0], [1.0, 2.0]],)]
)
def test_bad_data(data):
    with pytest.raises(lm.ModelError, match="finite_sum"):
        lm.finite_sum(logistic_code, cp.Variable(D), *data)


def test_a_sum_in_a_constraint_is_not_sampled():
    w = cp.Variable(D)
    limit = cp.mean(logistic(A @ w)) <= 0.4
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - Y) / N + limit.args[0]), [limit])
    seen = []
    result = lm.solve(problem, algorithm="lcsvrg", callback=lambda it: seen.append(it.value(w)))
    assert result.status == cp.OPTIMAL
    for point, record in zip(seen, result.history):
        assert not record.feasible or logistic_code(point, A, Y)[0] <= 0.4


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_lcsvrg_does_not_follow_its_error_where_the_loss_is_flat(seed):
    """Far from 0 the loss is constant, and an estimate that is left to drift falls without end."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60_000, 40)) * np.logspace(0, -1.5, 40)
    truth = 2 * rng.standard_normal(40) * (rng.random(40) < 0.5)
    labels = np.sign(rows @ truth + rng.logistic(size=len(rows)))
    w = cp.Variable(40)
    loss = cp.mean(cp.square(cp.nlp.tanh(rows @ w) - labels))
    problem = cp.Problem(cp.Minimize(loss), [cp.sum_squares(w) <= 400])
    result = lm.solve(problem, algorithm="lcsvrg", seed=seed, callback=lambda it: it.passes > 30)

    first, best = result.history[0].objective, result.value
    early = min(record.objective for record in result.history if record.passes <= 10)
    assert early - best < 0.1 * (first - best)
