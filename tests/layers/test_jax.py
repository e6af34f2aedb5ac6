import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.local.solver import LocalSolver
from tests.code import pendulum
from tests.layers import models
from tests.layers.models import TARGETS

jax = pytest.importorskip("jax")
from jax import numpy as jnp  # noqa: E402
from jax.test_util import check_grads  # noqa: E402

from lcpg_model.jax import Layer, blackbox  # noqa: E402


def exact(targets, radius):
    return targets * jnp.maximum(radius / jnp.linalg.norm(targets, axis=-1, keepdims=True), 1)


def test_check_grads_in_both_modes():
    with jax.enable_x64():
        check_grads(Layer(*models.outside_a_disc()), (jnp.array(TARGETS), 1.2), order=1)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.vmap(f, (0, None)),
        lambda f: jax.jit(jax.grad(lambda *a: f(*a).sum(), (0, 1))),
        lambda f: jax.vmap(jax.grad(lambda *a: f(*a).prod(), (0, 1)), (0, None)),
        lambda f: jax.grad(lambda *a: jax.vmap(f, (0, None))(*a).sum(), 1),
        jax.jacfwd,
        jax.jacrev,
    ],
)
def test_each_transform_agrees_with_the_formula_in_single_precision(transform):
    layer, given = Layer(*models.outside_a_disc()), (jnp.array(TARGETS), 1.2)
    ours, theirs = (transform(f)(*given) for f in (lambda *a: layer(*a)[0], exact))
    for own, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert own.dtype == jnp.float32 and np.allclose(own, other, atol=1e-4)


def test_a_gradient_takes_one_solve_for_each_sample(monkeypatch):
    layer, calls, solve = Layer(*models.outside_a_disc()), [], LocalSolver.solve
    monkeypatch.setattr(LocalSolver, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    jax.jit(jax.grad(lambda t: layer(t, 1.2)[0].sum()))(jnp.array(TARGETS)).block_until_ready()
    assert len(calls) == len(TARGETS)


def test_a_second_derivative_is_refused_and_not_wrong():
    layer = Layer(*models.two_wells())
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(jax.grad(lambda tilt: layer(tilt)[0]))(0.1)


def test_starts_and_keys_may_be_traced():
    layer, tilts = Layer(*models.two_wells()), jnp.array([0.1, 0.1])
    steer = jax.jit(lambda start, keys: layer(tilts, start=[start], warm_start=keys)[0])
    assert jnp.sign(steer(jnp.array([-1.0, 1.0]), jnp.array([7, 3]))).tolist() == [-1, 1]
    assert jnp.sign(layer(tilts, warm_start=jnp.array([3, 7]))[0]).tolist() == [1, -1]


def test_failures_name_their_sample():
    layer = Layer(*models.under_a_cap())
    with pytest.raises(cp.SolverError, match=r"Sample 1: .*infeasible"):
        layer(jnp.array([0.5, -1.0]))
    with pytest.raises(lm.ModelError, match="needs the shape"):
        jax.jit(layer)(jnp.ones((2, 2)))
    lenient = Layer(*models.under_a_cap(), on_failure="warn")
    with pytest.warns(UserWarning, match="Sample 1"):
        slopes = jax.grad(lambda caps: lenient(caps)[0].sum())(jnp.array([0.5, -1.0]))
    assert slopes.tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("branches", [False, True])
def test_a_function_is_solved_in_double_precision(branches):
    weights, x = jnp.array([1.0, 2.0]), cp.Variable(2, value=[1.0, 0.5])

    def circle(v):
        return weights @ v**2 if not branches or v[0] > -5 else v[0]

    problem = cp.Problem(cp.Maximize(cp.sum(x)), [blackbox(circle, x) == 1.5])
    assert lm.solve(problem, tol=1e-10).status == "optimal"
    x.value = [2.0, 2.0]
    assert lm.solve(problem, tol=1e-10).value == pytest.approx(1.5, abs=1e-8)
    assert not jax.config.jax_enable_x64


def test_a_function_inside_a_compiled_layer():
    x, target = cp.Variable(2), cp.Parameter(2)
    goal = blackbox(lambda v: (v**2).sum(), x) + cp.sum_squares(x - target)
    layer = Layer(cp.Problem(cp.Minimize(goal)), [target], [x])
    slopes = jax.jit(jax.grad(lambda t: layer(t)[0].sum()))(jnp.array([0.3, 1.0]))
    assert slopes.tolist() == pytest.approx([0.5, 0.5])


def test_each_lane_of_vmap_keeps_its_own_warm_start():
    x, tilt = cp.Variable(value=0.0), cp.Parameter()
    problem = cp.Problem(cp.Minimize((x**2 - 1) ** 2 - tilt * x))
    layer = jax.vmap(Layer(problem, [tilt], [x], warm_start=True))
    for _ in range(2):
        assert np.array_equal(np.sign(layer(np.array([-0.3, 0.3]))[0]), [-1, 1])


def with_term(fun):
    x = cp.Variable(4, value=np.full(4, 0.3))
    return cp.Problem(cp.Minimize(blackbox(fun, x) + cp.sum_squares(x)))


def test_weights_that_jax_will_not_promote_are_refused_with_the_remedy():
    kernel = jax.numpy.ones((1, 1, 2), "float32")

    def convolved(x, kernel=kernel):
        return jax.numpy.tanh(jax.lax.conv(x[None, None], kernel, (1,), "SAME")).sum()

    with pytest.raises(lm.ModelError, match=r"astype\(x.dtype\)"):
        lm.solve(with_term(convolved))
    assert lm.solve(with_term(lambda x: convolved(x, kernel.astype(x.dtype)))).status == cp.OPTIMAL


def test_a_custom_vjp_and_a_boolean_mask_are_taken():
    sine = jax.custom_vjp(lambda x: jax.numpy.sin(x))
    sine.defvjp(lambda x: (sine(x), x), lambda x, seeds: (seeds * jax.numpy.cos(x),))
    assert lm.solve(with_term(lambda x: sine(x).sum())).value == pytest.approx(-0.9298623)
    assert lm.solve(with_term(lambda x: x[x > -9].sum())).value == pytest.approx(-1)


def test_a_rowwise_blackbox_of_two_arguments():
    pendulum.assert_framework_matches_atoms(blackbox, jnp)
