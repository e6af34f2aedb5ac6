"""Expressions that exercise the rule table, and the means to evaluate them."""

from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import lcpg_model as lm
from lcpg_model.autodiff.tape import Sweep, Tape
from lcpg_model.frontend.builder import Builder
from lcpg_model.frontend.layout import Layout
from lcpg_model.frontend.lowering import Lowering
from lcpg_model.frontend.survey import Survey
from lcpg_model.graph.affine import concatenate
from lcpg_model.graph.graph import Graph
from lcpg_model.linalg.arrays import dense
from lcpg_model.ops.linear import Loaded


def lines(text):
    return [case.strip() for line in text.strip().splitlines() for case in line.split(";")]


def symbols(seed=0):
    """Fresh leaves with values. Variables u, U and r are positive; S, R, H and G are definite."""
    rng = np.random.default_rng(seed)

    def real(*shape):
        return rng.standard_normal(shape)

    def unreal(*shape):
        return real(*shape) + 1j * real(*shape)

    def definite(factor):
        product = factor @ factor.conj().T / 3 + np.eye(len(factor))
        return (product + product.conj().T) / 2

    def leaves(kind, **values):
        made = {}
        for name, (value, attributes) in values.items():
            made[name] = kind(np.shape(value), name=name, **attributes)
            made[name].value = value
        return made

    positive, symmetric = {"pos": True}, {"symmetric": True}
    plain, mixed, hermitian = {}, {"complex": True}, {"hermitian": True}
    variables = leaves(
        cp.Variable,
        **{name: (real(*shape), plain) for name, shape in _SHAPES.items()},
        r=(1 + rng.random(), positive),
        u=(0.2 + rng.random(4), positive),
        U=(0.2 + rng.random((3, 3)), positive),
        S=(definite(real(3, 3)), symmetric),
        R=(definite(real(3, 3)), symmetric),
        z=(unreal(4), mixed),
        Z=(unreal(3, 4), mixed),
        j=(1j * real(4), {"imag": True}),
        H=(definite(unreal(3, 3)), hermitian),
        G=(definite(unreal(3, 3)), hermitian),
    )
    parameters = leaves(
        cp.Parameter,
        k=(np.array(1.5 + rng.random()), positive),
        p=(real(4), plain),
        P=(real(3, 4), plain),
        PS=(definite(real(4, 4)), {"PSD": True}),
        pz=(unreal(4), mixed),
        PZ=(unreal(3, 4), mixed),
    )
    pattern = ([0, 1, 2, 2], [1, 0, 2, 3])
    parameters["PA"] = cp.Parameter((3, 4), name="PA", sparsity=pattern)
    parameters["PA"].value_sparse = sp.coo_array((real(4), pattern), shape=(3, 4))
    parameters["PD"] = cp.Parameter((4, 4), name="PD", diag=True, value=sp.diags_array(real(4)))
    factor = 1 + rng.random()
    parameters["called"] = cp.CallbackParam(lambda: factor * float(parameters["k"].value))
    square = real(4, 4)
    data = {
        "a": real(3),
        "b": real(4),
        "c": unreal(4),
        "A": real(3, 4),
        "B": real(4, 4),
        "C": unreal(3, 4),
        "F": sp.csr_array(real(3, 4) * (rng.random((3, 4)) < 0.7)),
        "W": real(6, 12),
        "Q": square + square.T,
        "D": definite(real(4, 4)),
        "E": definite(unreal(4, 4)),
    }
    modules = {"cp": cp, "np": np, "sp": sp, "lm": lm}
    return SimpleNamespace(**variables, **parameters, **data, **modules)


_SHAPES = {"t": (), "x": (4,), "y": (4,), "v": (3,), "X": (3, 4), "Y": (4, 3), "T": (2, 3, 4)}


_shared_symbols = cache(symbols)


def build(case, names=None):
    """With no `names`, over leaves that all tests share, and that none may change."""
    return eval(case, vars(names or _shared_symbols()).copy())


class Oracle:
    """An expression's compiled entries, real parts first, with every kink linearised."""

    def __init__(self, expr, is_dcp=False):
        survey = Survey()
        survey.add(expr)
        self.layout = Layout(survey.variables)
        self.graph = Graph(self.layout.nonneg())
        self.builder = Builder(self.graph, lambda: is_dcp)
        with np.errstate(all="ignore"):
            term = Lowering(self.builder, survey, self.layout, freeze=False)(expr)
        parts = [term.vector] + ([term.imag_or_zero.vector] if expr.is_complex() else [])
        self.load()
        self.outputs = concatenate(parts)
        self.tape = Tape(self.graph, self.outputs)
        self.x = self.layout.start()

    def load(self):
        self.data = {n.op: n.op.reread() for n in self.graph.nodes if isinstance(n.op, Loaded)}

    def value(self, x):
        with np.errstate(all="ignore"):
            return self.tape.outputs(self.tape.run(x, self.data).values)

    def jacobian(self, x):
        sweep = Sweep(self.tape, self.tape.outputs, np.zeros(self.tape.outputs.offset.size))
        with np.errstate(all="ignore"):
            return dense(sweep(self.tape.run(x, self.data))[0])


def flat_value(expr):
    value = dense(expr.value).ravel()
    return np.concatenate([value.real, value.imag]) if expr.is_complex() else value.real


AFFINE = lines("""
x; -X; x + y + t; X + x; X - a[:, None]; T + X; T + v[:, None]; x - x; t + A; X + F; 0 * x
x[1]; x[-1]; x[::-1]; x[3:0:-2]; X[1]; X[:, -2]; X[1:, ::2]; T[1, :, 1:3]; T[..., 0]; x[None, :]
x[[0, 0, -1]]; x[b > 0]; X[A > 0]; X[[0, 2], [1, -1]]; X[[2, 0], 1:]; T[:, [0, 2], [1, 3]]
X[np.ix_([0, 2], [1, 3])]; X[:, b > 0]; x[np.int64(2)]; (X + A)[::-1, 1]
X.T; T.T; cp.transpose(T, (1, 2, 0)); cp.swapaxes(T, 0, 2); cp.moveaxis(T, [0], [2])
cp.permute_dims(T, (2, 0, 1)); cp.squeeze(X[:1]); cp.promote(t, (2, 3))
cp.broadcast_to(x, (2, 3, 4)); cp.reshape(X, (2, 6), order="F"); cp.reshape(T, (4, -1), order="C")
cp.reshape(t, (1, 1), order="F"); cp.vec(X, order="F"); cp.vec(T, order="C")
cp.deep_flatten([X, [x, t]]); cp.hstack([x, t, b, 1]); cp.hstack([X, A, Y.T]); cp.vstack([x, X, b])
cp.vstack([t, 2]); cp.hstack([T, T]); cp.vstack([T, T]); cp.bmat([[S, X], [Y, B]])
cp.concatenate([T, 2 * T], axis=2); cp.concatenate([X, Y], axis=None); cp.stack([x, y, b], axis=1)
cp.diag(x); cp.diag(x, 1); cp.diag(x + b, -2); cp.diag(S); cp.diag(U, -1); cp.diag(X[:1])
cp.upper_tri(U); cp.upper_tri(T[:, :, :3]); cp.vec_to_upper_tri(v)
cp.vec_to_upper_tri(v, strict=True); cp.sum(X); cp.sum(X, axis=0); cp.sum(X, axis=-1, keepdims=True)
cp.sum(T, axis=(0, 2)); cp.sum(t); cp.sum([x, y]); cp.mean(X); cp.mean(X, axis=1); cp.trace(U)
cp.trace(T[:, :, 1:]); cp.trace(A @ Y); cp.cumsum(x); cp.cumsum(X, axis=0); cp.cumsum(X + A, axis=1)
cp.cumsum(T, axis=-2); cp.cumsum(X, None); cp.diff(x); cp.diff(X, 2, axis=1); cp.diff(T, axis=1)
cp.partial_trace(Y @ A, (2, 2), 1); cp.partial_transpose(Y @ A, (2, 2), 0); cp.psd_wrap(S)
cp.symmetric_wrap(S); cp.hermitian_wrap(H); cp.skew_symmetric_wrap(U - U.T)
cp.atoms.affine.wraps.nsd_wrap(-S); cp.one_minus_pos(u); cp.atoms.affine.wraps.nonneg_wrap(u)
cp.atoms.affine.wraps.nonpos_wrap(-u); cp.diff_pos(u + 2, u); A @ x; v @ A; b @ x; x @ b; A @ Y
X @ B; a @ X; X @ b; F @ x; v @ F; F @ Y; Y @ F; X @ F.T; W @ cp.vec(X, order="C")
W @ cp.vstack([Y, Y, Y]); cp.hstack([X, X, X]) @ W.T; A[:1] @ Y; X @ B[:, :1]
sp.csr_array(W) @ cp.vstack([Y, Y, Y]); cp.vec(X, order="C") @ sp.coo_array(W.T)
sp.csr_matrix(A) @ x; sp.lil_array(A) @ x; sp.eye_array(4) @ x; sp.csr_array((3, 4)) @ x
np.zeros((3, 4)) @ Y; cp.Constant(F).T @ v; np.arange(12).reshape(3, 4) @ x; (A > 0) @ x
sp.csr_array(A > 0) @ x; A.astype(np.float32) @ x; T @ B; T @ b; a @ T; A.T @ T
np.ones((2, 1, 5, 3)) @ T; (cp.Constant(A) @ B) @ x; cp.multiply(A, X); cp.multiply(b, X)
cp.multiply(F, X); cp.multiply(A, t); cp.multiply(T, b); F * t; x / 2; X / A; X / b; t / b
cp.vdot(A, X); cp.scalar_product(b, x); cp.outer(a, x); cp.outer(x, a); cp.kron(A, X); cp.kron(X, A)
cp.kron(F, S); cp.convolve(a, x); cp.convolve(2.0, x); cp.conv(a, x); cp.einsum("ij,j->i", A, x)
cp.einsum("ijk,jk->i", T, A); cp.einsum("ii->i", U); lm.smooth(x); lm.smooth(X, lipschitz=2)
lm.prox(x + 1)
""")

EMPTY = lines("""
x[:0]; x[2:2] + t; cp.sum(x[:0]) + t; cp.hstack([x[:0], y]); cp.hstack([z[:0], c]); cp.exp(x[:0])
cp.sum(X[:0], axis=0) + x; cp.sum(X[:0], axis=1); A[:0] @ x; A[:, :0] @ x[:0] + v; X[:0] @ y
cp.sum_squares(x[:0]) + t; cp.norm1(x[:0]) + t; cp.norm(x[:0]) + t; cp.multiply(t, x[:0])
cp.maximum(x[:0], t); x[np.zeros(4, dtype=bool)]; cp.sum(cp.abs(z[:0])) + t; P[:0] @ x
cp.quad_over_lin(x[:0], r); cp.sum(cp.multiply(p[:0], x[:0])) + t; x[:0] / r
""")

PARAMETRIC = lines("""
k * x; x / k; x / p; X / p; p / u; p @ x; x @ p; P @ x; v @ P; P @ Y; Y @ P; p @ Y; X @ p; P[:1] @ Y
(k * P) @ x; (P @ p) @ v; cp.exp(p) @ x; P @ (PS @ x); P @ cp.exp(x); T @ PS; T @ p; x + p
called * x; PA @ x; v @ PA; PA @ Y; cp.multiply(PA, X); X + PA; PD @ x; X @ PD; cp.kron(P, X)
cp.convolve(p, x); cp.quad_form(x, PS); cp.quad_form(x, k * Q); cp.quad_form(p, Y @ X)
cp.quad_over_lin(x, k); cp.quad_form(x, PD); cp.matrix_frac(x, PS); cp.matrix_frac(P, S)
cp.maximum(x, p); cp.rel_entr(u, k); pz @ x; pz @ z; PZ @ z; PZ @ x; v @ PZ; z / pz
cp.multiply(pz, Z); cp.abs(PZ @ z - k); k * cp.norm(x - p); cp.quad_form(z, PS); cp.power(k, x)
cp.perspective(cp.sum_squares(x - p), r)
""")

# The values of these Parameters shape the graph.
SHAPING = lines("""
cp.power(u, k); cp.huber(3 * x, k); cp.dotsort(x, p); cp.power(r, k)
cp.gmatmul(PS, u); cp.dotsort(X, PA); cp.power(u, called)
""")

SMOOTH = lines("""
cp.exp(X); cp.log(u); cp.log1p(U); cp.logistic(40 * x); cp.entr(u); cp.xexp(x); cp.huber(X, 0.5)
cp.huber(x, 0); cp.sqrt(u); cp.square(T); cp.inv_pos(u); x**3; x**4; x**6; x**-2; x**0; x**1; u**-3
u**3; cp.xexp(u); u**1.7; u**0.3; u**-0.5; cp.power(u, 2.5, approx=False); 2**x; cp.rel_entr(u, r)
cp.rel_entr(U, u[:3]); cp.kl_div(u, u[::-1]); cp.kl_div(2, U)
cp.rel_entr(np.array([0.0, 1, 0, 2]), u); cp.loggamma(3 * u); cp.log_normcdf(x); cp.nlp.sin(X)
cp.nlp.cos(x); cp.nlp.tan(u); cp.nlp.sinh(x); cp.nlp.tanh(x); cp.nlp.asinh(x); cp.nlp.atanh(u / 2)
lm.atan(X); lm.atan2(x, u); lm.atan2(t, X); lm.asin(cp.nlp.tanh(x)); lm.acos(cp.nlp.tanh(X))
cp.nlp.normcdf(x); cp.multiply(x, y); cp.multiply(x, x); cp.multiply(X, y); t * X; x / y; 1 / x
X / y; A / t; t / X; x / x; cp.matmul(x, y); x @ x; X @ y; v @ X; X @ Y; X @ X.T; S @ S; T @ Y
T @ x; v @ T; T @ cp.swapaxes(T, 1, 2); X @ Y @ X; cp.outer(x, v); cp.vdot(X, Y.T)
cp.einsum("ij,jk,k->i", X, Y, v); cp.trace(X @ Y); cp.quad_form(x, Q)
cp.quad_form(x, sp.csc_array(Q)); cp.quad_form(Y[:, :1], Q); cp.quad_form(x[:1], [[2]])
cp.quad_form(x, Q) + cp.quad_form(y, D) + cp.quad_form(y + 1, Q); cp.quad_form(cp.exp(x), Q)
cp.quad_form(x, B, assume_PSD=True); cp.quad_form(x, np.eye(4, dtype=int)); cp.quad_form(a, S)
cp.sum_squares(X); cp.sum_squares(X, axis=0); cp.sum_squares(T, axis=(0, 2), keepdims=True)
cp.sum_squares(t); cp.quad_over_lin(X, r); cp.quad_over_lin(X, r, axis=1); cp.quad_over_lin(b, r)
cp.quad_over_lin(x, 3); cp.quad_over_lin(x, u[:1]); cp.var(X); cp.std(x); cp.std(X, axis=0, ddof=1)
cp.log_sum_exp(30 * X); cp.log_sum_exp(X, axis=0, keepdims=True); cp.log_sum_exp(T, axis=(0, 1))
cp.log_sum_exp(t); cp.prod(x); cp.prod(X, axis=1); cp.prod(T, axis=0); cp.prod(cp.hstack([x, 0]))
cp.cumprod(x); cp.cumprod(X, axis=1); cp.cumprod(T, axis=1); cp.inv_prod(u); cp.harmonic_mean(u)
cp.geo_mean(u); cp.geo_mean(u, [1, 0, 2, 3]); cp.geo_mean(U, list(range(9))); cp.geo_mean(r)
cp.geo_mean(U, [1, 2, 3], axis=0); cp.geo_mean(u, [0.3, 0.1, 1, 2], approx=False)
cp.geo_mean(cp.exp(T), list(range(8)), axis=(0, 2)); cp.geo_mean(cp.exp(T), axis=1, keepdims=True)
cp.pnorm(u, 0.5); cp.pnorm(U, -1.5); cp.gmatmul(A, u); cp.gmatmul(A.T, U); cp.gmatmul(F, u)
cp.log_det(S); cp.tr_inv(S); cp.von_neumann_entr(S); cp.quantum_rel_entr(S, R)
cp.quantum_rel_entr(S, np.eye(3)); cp.quantum_cond_entr(cp.symmetric_wrap(D + Y @ Y.T), [2, 2])
cp.matrix_frac(v, S); cp.matrix_frac(X, S); cp.matrix_frac(a, S); cp.matrix_frac(x, D)
cp.matrix_frac(Y, cp.Constant(D)); cp.eye_minus_inv(U / 9); cp.resolvent(U, 9.0)
cp.pf_eigenvalue(U); cp.perspective(cp.sum_squares(x) + t, r)
cp.perspective(cp.log_sum_exp(X), r) + cp.sum(X); A @ cp.exp(x); b @ cp.exp(x)
W @ cp.exp(cp.vec(X, order="F")); cp.cumsum(cp.exp(X), axis=1)
cp.exp(x) + cp.exp(y) + cp.exp(cp.exp(x) / 9); cp.sqrt(3 * cp.sum_squares(X, axis=0))
cp.sqrt(cp.square(x)); cp.square(cp.norm(x)); cp.sum_squares(cp.pos(x)); cp.huber(2 * cp.abs(x))
""")

NONSMOOTH = lines("""
cp.abs(X); cp.pos(x); cp.neg(X); cp.scalene(x, 2, 3); cp.maximum(x, y); cp.maximum(0.2, X)
cp.maximum(x, b); cp.maximum(X, y, t, 0); cp.minimum(x, y); cp.minimum(x, 0.3); cp.minimum(t, A, x)
cp.maximum(x, 1, b); cp.minimum(x, 1e15); cp.maximum(X, F); cp.max(X); cp.max(X, axis=0)
cp.max(T, axis=(0, 2), keepdims=True); cp.max(t); cp.min(X); cp.min(T, axis=1); cp.min(t); cp.ptp(X)
cp.ptp(X, axis=1, keepdims=True); cp.cummax(x); cp.cummax(X, axis=1); cp.cummax(T, axis=0)
cp.norm1(X); cp.norm1(X, axis=0); cp.norm(X, 1); cp.norm_inf(x); cp.norm_inf(X, axis=1)
cp.norm(X, "inf"); cp.norm_inf(cp.abs(x)); cp.norm(x); cp.norm(t); cp.norm(X, 2, axis=0)
cp.norm(X, 2, axis=1, keepdims=True); cp.norm(T, 2, axis=1); cp.norm(X, "fro"); cp.norm2(x)
cp.pnorm(x, 3); cp.pnorm(X, 1.5); cp.pnorm(x, 2.5, approx=False); cp.mixed_norm(X, 2, 1)
cp.mixed_norm(X, 1, "inf"); cp.tv(x); cp.tv(X); cp.tv(X, Y.T); cp.sum_largest(x, 2)
cp.sum_largest(X, 2.5); cp.sum_largest(X, 2, axis=1); cp.sum_largest(x, 4)
cp.sum_smallest(X, 2, axis=0); cp.cvar(x, 0.6); cp.dotsort(x, b); cp.dotsort(X, [1, 2])
cp.dotsort(x, [-1, 3]); cp.sigma_max(X); cp.norm(Y, 2); cp.normNuc(X); cp.norm(Y, "nuc")
cp.normNuc(X[:1]); cp.lambda_max(S); cp.lambda_min(S - R); cp.lambda_sum_largest(S, 2)
cp.lambda_sum_largest(S, 1.5); cp.lambda_sum_smallest(S, 2); cp.lambda_max(cp.stack([S, R]))
cp.lambda_sum_largest(cp.stack([S, R]), 2)
""")

COMPOSED = lines("""
cp.norm1(cp.nlp.sin(x) - y); cp.maximum(cp.exp(x), cp.multiply(x, y)); cp.square(cp.norm(x) - 2)
cp.abs(cp.abs(x) - 1); cp.log(1 + cp.norm(X, 2, axis=0)); cp.max(x) / cp.norm1(y)
cp.sigma_max(X @ Y); cp.dist_ratio(x, b, -b); cp.condition_number(S); cp.gen_lambda_max(S, R)
cp.lambda_max(X @ X.T); cp.pnorm(x, 200); cp.perspective(cp.norm1(x - b), r)
lm.scad(2 * X, 1, 3); lm.mcp(2 * X, 1, 2); lm.capped_l1(X, 2, 0.7)
""")

COMPLEX = lines("""
z; j; H; z + x; j + c; 1j * x; z.conj(); Z.H; cp.real(Z); cp.imag(Z); cp.imag(x); cp.real(j)
cp.conj(x); z[::-1]; cp.hstack([z, x, c]); cp.sum(Z, axis=0); cp.trace(H); cp.cumsum(Z, axis=1)
cp.diag(z); cp.diag(H); C @ z; C @ x; A @ z; Z @ c; Z @ E; sp.csr_array(C) @ z; (1j * A) @ j
cp.kron(C, Z); cp.convolve(c, z); cp.multiply(c, z); cp.multiply(z, z); cp.multiply(z, cp.conj(z))
Z @ z; Z @ Z.H; Z @ Y; cp.vdot(c, z); z / 2; z / c; x / c; z / x; x / z; c / z; z / j; Z / z
cp.abs(Z); cp.abs(j); cp.abs(x + c); cp.norm(z); cp.norm(Z, 2, axis=0); cp.norm(Z, "fro")
cp.norm1(Z, axis=1); cp.norm_inf(z); cp.pnorm(z, 3); cp.sum_squares(Z); cp.sum_squares(Z, axis=0)
cp.quad_over_lin(z, r); cp.square(cp.abs(z)); cp.quad_form(z, E); cp.quad_form(z, Q)
cp.quad_form(x, E); cp.quad_form(z, sp.csr_array(E)); cp.sigma_max(Z); cp.normNuc(Z)
cp.lambda_max(H); cp.lambda_min(H); cp.lambda_sum_largest(H, 2); cp.log_det(H)
cp.von_neumann_entr(H); cp.quantum_rel_entr(H, G); cp.quantum_rel_entr(S, H); cp.matrix_frac(Z, H)
cp.matrix_frac(z[:3], S); cp.matrix_frac(v, H); lm.smooth(z, lipschitz=1)
cp.partial_trace(Z.H @ Z, (2, 2))
""")

# Forms that an identity rewrites, and like ones that it must leave.
REWRITTEN = lines("""
1 / (1 + cp.exp(x)); y / (2 + 3 * cp.exp(x)); cp.exp(t) / cp.exp(t)
(cp.exp(x) - 1) / (cp.exp(x) + 1); cp.exp(x) / cp.sum(cp.exp(x))
cp.exp(X) / (2 + cp.sum(cp.exp(X), axis=0)); x / (cp.exp(x) - 50)
y @ cp.exp(x) / (1 + b**2 @ cp.exp(x)); cp.exp(x) / (k + cp.exp(x))
k * cp.exp(t) / (9 - k + cp.exp(t)); cp.log(2 + cp.exp(x)); cp.log1p(cp.exp(x) + cp.exp(y))
cp.log(3 * cp.exp(x)); (1 + cp.exp(x)) ** -1.5
cp.multiply(cp.exp(y), 2 * cp.inv_pos(1 + cp.exp(x)))
cp.log(1 + cp.hstack([cp.exp(t), cp.exp(x)])); (u - r) / cp.log(u / r)
t * (r - u) / (2 * cp.log(u) - 2 * cp.log(r)); cp.log(r / u) / (t * (u - r))
(u - 2) / cp.log(u / 2); (u - k) / cp.log(u / k); (2 * u - r) / cp.log(2 * u / r); u / cp.log1p(u)
(u - r) / cp.log(2 * u / r); (u - r + 1e-6) / cp.log(u / r); (u - 3) / (cp.log(u) - np.log(3))
(cp.exp(x) - 1) / x; x / (1 - cp.exp(-2 * x)); (cp.exp(x / 50) - 1) / x; (cp.exp(x) - 2) / x
r / (t - r) * (cp.exp(r * b) - cp.exp(t * b)); r * (cp.exp(r * b) - cp.exp(t * b)) / (t - r)
(r - u[0]) * (2 / cp.log(r / u[0])); (r - 0.5) * cp.inv_pos(cp.log(2 * r))
(u - r) / cp.log1p((u - r) / r); cp.multiply(x, cp.abs(x))
cp.multiply(t * x, cp.abs(2 * x) ** 0.85); r * cp.abs(t) / k * t
""")
CASES = AFFINE + EMPTY + PARAMETRIC + SHAPING + SMOOTH + NONSMOOTH + COMPOSED + COMPLEX + REWRITTEN
