"""Instances of MINLPLib (S. Vigerske and contributors, CC BY 4.0), as lines of text.

    real|integer NAME LOWER UPPER
    minimize|maximize EXPRESSION
    row EXPRESSION <=|>=|== LIMIT

Expressions are in Python's syntax, without spaces. They are parsed, and never executed.
"""

import ast
import lzma
import math
import operator
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.data.listed import read_columns

Array = np.ndarray
Atoms = Mapping[str, Callable[..., Any]]

LONGEST_SUM = 50_000  # terms; Python's parser nests a sum as deep as it is long
LONG_SUM = 20  # from this many terms, CVXPY gets a stacked vector
FUNCTIONS = ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh")
RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
ARITHMETIC: Atoms = {
    "Mult": operator.mul,
    "Div": operator.truediv,
    "sum": lambda parts: reduce(operator.add, parts),
}
FLOATS: Atoms = {
    **ARITHMETIC,
    **{name: getattr(math, name) for name in FUNCTIONS},
    "Pow": math.pow,
    "abs": abs,
}


class Listed(NamedTuple):
    variables: float
    integers: float
    best: float


def listed(folder: Path) -> dict[str, Listed]:
    """Of the instances in instances.csv whose files are there."""
    table = read_columns(folder / "instances.csv", *Listed._fields)
    return {name: Listed(*row) for name, row in table.items() if any(folder.glob(f"{name}.txt*"))}


@dataclass
class Sum:
    """A constant, weights by variable, and nonlinear terms as (weight, atom, arguments)."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    terms: list[tuple[float, str, list["Sum"]]] = field(default_factory=list)

    @property
    def is_number(self) -> bool:
        return not (self.linear or self.terms)

    def add(self, weight: float, other: "Sum") -> "Sum":
        self.constant += weight * other.constant
        for index, value in other.linear.items():
            self.linear[index] = self.linear.get(index, 0.0) + weight * value
        self.terms += [(weight * own, atom, arguments) for own, atom, arguments in other.terms]
        return self

    def parts(self, x: Any, atoms: Atoms) -> list[Any]:
        weighted = [(weight, x[index]) for index, weight in self.linear.items() if weight]
        weighted += [
            (weight, atoms[atom](*(argument.at(x, atoms) for argument in arguments)))
            for weight, atom, arguments in self.terms
        ]
        parts = [part if weight == 1 else weight * part for weight, part in weighted]
        return [*parts, self.constant] if self.constant or not parts else parts

    def at(self, x: Any, atoms: Atoms) -> Any:
        """The expression in any library, given its variables and atoms."""
        return atoms["sum"](self.parts(x, atoms))


class Row(NamedTuple):
    left: Sum
    relation: str
    limit: float


@dataclass(frozen=True)
class Instance:
    lower: Array
    upper: Array
    is_integer: Array
    maximize: bool
    objective: Sum
    rows: list[Row]

    def score(self, x: Array) -> tuple[float, float]:
        """The objective and the largest violation, without CVXPY.

        A row's violation is over its largest term, and a bound's over the entry, where above 1.
        """
        if not np.isfinite(x).all():
            return math.nan, math.inf
        boxed = np.clip(x, self.lower, self.upper)
        amounts = [*abs(x - boxed) / np.maximum(1, abs(x)), *abs(x - x.round())[self.is_integer]]
        point = boxed.tolist()
        try:
            for left, relation, limit in self.rows:
                parts = left.parts(point, FLOATS)
                excess = math.fsum(parts) - limit
                excess = {"<=": excess, ">=": -excess, "==": abs(excess)}[relation]
                amounts.append(excess / max(1, abs(limit), *map(abs, parts)))
            return float(self.objective.at(point, FLOATS)), float(np.max(amounts))
        except (ArithmeticError, ValueError):
            return math.nan, math.inf


def read(folder: Path, name: str) -> Instance:
    """Read `name.txt` or `name.txt.xz`."""
    path, packed = folder / f"{name}.txt", folder / f"{name}.txt.xz"
    content = path.read_bytes() if path.exists() else lzma.decompress(packed.read_bytes())
    lines = [line.split() for line in content.decode("utf-8-sig").splitlines() if line.strip()]
    variables = [line for line in lines if line[0] in ("real", "integer")]
    index = {line[1]: place for place, line in enumerate(variables)}
    depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(depth, LONGEST_SUM))

    def parse(text: str) -> Sum:
        return _sum(ast.parse(text, mode="eval").body, index)

    try:
        ((sense, objective),) = (line for line in lines if line[0] in ("minimize", "maximize"))
        lower, upper = np.array([line[2:] for line in variables], float).T
        is_integer = np.array([line[0] == "integer" for line in variables])
        rows = [Row(parse(line[1]), line[2], float(line[3])) for line in lines if line[0] == "row"]
        return Instance(lower, upper, is_integer, sense == "maximize", parse(objective), rows)
    except (ValueError, LookupError, SyntaxError) as error:
        raise ValueError(f"Cannot read {name} in {folder} ({error!r}).") from error
    finally:
        sys.setrecursionlimit(depth)


def _sum(root: ast.expr, index: dict[str, int]) -> Sum:
    total, pending = Sum(), [(1.0, root)]
    while pending:
        match pending.pop():
            case sign, ast.UnaryOp(op, operand):
                pending.append((-sign if isinstance(op, ast.USub) else sign, operand))
            case sign, ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                pending += [(-sign if isinstance(op, ast.Sub) else sign, right), (sign, left)]
            case sign, ast.BinOp(left, op, right):
                total.add(sign, _apply(type(op).__name__, [_sum(left, index), _sum(right, index)]))
            case sign, ast.Call(ast.Name(atom), arguments):
                total.add(sign, _apply(atom, [_sum(argument, index) for argument in arguments]))
            case sign, ast.Name(name):
                total.add(sign, Sum(linear={index[name]: 1.0}))
            case sign, ast.Constant(int(value) | float(value)):
                total.constant += sign * value
            case _, node:
                raise ValueError(f"{ast.unparse(node)} is no formula")
    return total


def _apply(atom: str, arguments: list[Sum]) -> Sum:
    """Numbers are folded, so that an affine row is seen to be one."""
    function, first, last = FLOATS[atom], arguments[0], arguments[-1]
    if all(argument.is_number for argument in arguments):
        return Sum(function(*(argument.constant for argument in arguments)))
    if atom == "Mult" and first.is_number:
        return Sum().add(first.constant, last)
    if atom in ("Mult", "Div") and last.is_number:
        return Sum().add(function(1.0, last.constant), first)
    return Sum(terms=[(1.0, atom, arguments)])


def _power(base: Any, exponent: Any) -> cp.Expression:
    """CVXPY's power has no variable exponent, and keeps the base positive under an odd one."""
    if not isinstance(exponent, float):
        return cp.exp(exponent * (math.log(base) if isinstance(base, float) else cp.log(base)))
    if exponent.is_integer() and exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent > 1 and exponent % 2 == 1:
        return base * _power(base, exponent - 1)
    return cp.power(base, exponent, approx=False)


def _total(parts: list[Any]) -> Any:
    return reduce(operator.add, parts) if len(parts) < LONG_SUM else cp.sum(cp.hstack(parts))


CVXPY: Atoms = {
    **ARITHMETIC,
    **{name: getattr(cp, name) for name in ("exp", "log", "sqrt", "abs")},
    **{name: getattr(cp.nlp, name) for name in ("sin", "cos", "tanh")},
    "log10": lambda argument: cp.log(argument) / math.log(10),
    "Pow": _power,
    "sum": _total,
}


def build(instance: Instance) -> tuple[cp.Problem, Callable[[], Array]]:
    """The model with no start, and a function that reads its point, with NaN for no value.

    Affine rows are stacked. The others are scalar expressions, as a loop would write them.
    """
    blocks = [
        (at, cp.Variable(at.size, integer=whole, bounds=[instance.lower[at], instance.upper[at]]))
        for whole in (False, True)
        if (at := np.flatnonzero(instance.is_integer == whole)).size
    ]
    x = {index: block[place] for at, block in blocks for place, index in enumerate(at)}
    constraints = [
        RELATIONS[relation](left.at(x, CVXPY), limit)
        for left, relation, limit in instance.rows
        if left.terms
    ]
    for relation, relate in RELATIONS.items():
        if rows := [r for r in instance.rows if r.relation == relation and not r.left.terms]:
            entries = [(i, *entry) for i, r in enumerate(rows) for entry in r.left.linear.items()]
            i, j, weights = zip(*entries)
            matrix = sp.csc_array((weights, (i, j)), shape=(len(rows), len(x)))
            limits = np.array([row.limit - row.left.constant for row in rows])
            constraints.append(relate(_total([matrix[:, at] @ v for at, v in blocks]), limits))

    def point() -> Array:
        values = np.full(len(x), np.nan)
        for at, block in blocks:
            values[at] = block.value
        return values

    sense = cp.Maximize if instance.maximize else cp.Minimize
    return cp.Problem(sense(instance.objective.at(x, CVXPY)), constraints), point
