"""A mean over data rows or random draws, which can stand in for itself by a corrected batch."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from lcpg_model.graph.op import Op, OpName
from lcpg_model.linalg.arrays import Array, Matrix


@dataclass(frozen=True)
class Sample:
    """A batch, named by a seed so that a worker can draw its own share of it."""

    seed: int
    size: int

    def rows(self, count: int) -> Array:
        # Sorted, since gathering rows in storage order is faster.
        return np.sort(np.random.default_rng(self.seed).integers(count, size=self.size))


class Population(Protocol):
    count: int

    def mean(self, point: Array, sample: Sample | None) -> tuple[float, Array]:
        """The mean loss and its gradient, over a sample or over all rows."""


@dataclass(frozen=True)
class Reading:
    point: Array
    value: float
    gradient: Array


@dataclass(eq=False, kw_only=True)
class SampledMean(Op):
    name: OpName = OpName.SAMPLED_MEAN
    uses_blas: bool = True
    population: Population
    is_expectation: bool = False  # its "rows" are one large fixed sample

    def __post_init__(self) -> None:
        self.constants = id(self)
        self.rows_read = 0
        self.use(None)

    def reread(self) -> "SampledMean":
        """A copy that is on no batch, with its data at the Parameters' present values."""
        reread = getattr(self.population, "reread", lambda: self.population)
        return replace(self, population=reread())

    def use(self, sample: Sample | None, known: Reading | None = None) -> None:
        """From now on evaluate over `sample`, plus the affine term that matches it to `known`."""
        self._sample, self._is_held = sample, False
        self._last: Reading | None = None
        self._correction: Reading | None = None
        if known is not None:
            own = self._read(known.point)
            self._correction = Reading(
                known.point, known.value - own.value, known.gradient - own.gradient
            )

    @property
    def shift(self) -> float:
        """The known value less the batch's own at that point, or 0 if `use` was given none."""
        return self._correction.value if self._correction else 0.0

    def work(self, size: int, widths: list[int]) -> int:
        return self.population.count * sum(widths)

    def hold(self) -> None:
        """From now on be the last reading's linearisation, which reads no rows."""
        self._is_held = True

    def _read(self, point: Array) -> Reading:
        if self._is_held and self._last is not None:
            value = self._last.value + self._last.gradient @ (point - self._last.point)
            return Reading(point, float(value), self._last.gradient)
        if self._last is None or not np.array_equal(self._last.point, point):
            self.rows_read += self._sample.size if self._sample else self.population.count
            self._last = Reading(point, *self.population.mean(point, self._sample))
        return self._last

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        reading = self._read(args[0].copy())
        if (extra := self._correction) is not None:
            value = reading.value + extra.value + extra.gradient @ (reading.point - extra.point)
            reading = Reading(reading.point, float(value), reading.gradient + extra.gradient)
        return np.array([reading.value]), reading

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        return [adjoint @ saved.gradient[None, :]]
