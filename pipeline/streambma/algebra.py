"""Normal-inverse-gamma distributions that add, subtract and scale (Qian 2018)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from streambma.arrays import Floats
from streambma.errors import InputError
from streambma.numerics.moments import Moments
from streambma.numerics.roots import Triangle, difference, is_semidefinite, pseudo_rows


class NormalInverseGamma:
    """σ² is inverse-gamma(`shape`, `scale`) and, given σ², the coefficients are N(`mean`, σ² `precision`⁻¹).

    A sum is the posterior given both sides' information, so a prior plus the data is the posterior.
    Summands may be rank-deficient: nothing is inverted until `mean` or an interval is asked for.

    >>> first = NormalInverseGamma.from_data([[1, 0]], [1])
    >>> rest = NormalInverseGamma.from_data([[1, 1], [1, 2]], [3, 5])
    >>> (first + rest).mean.round(9).tolist()
    [1.0, 2.0]
    """

    # So that a NumPy scalar on the left leaves the product to this class.
    __array_ufunc__ = None

    def __init__(self, mean: ArrayLike, precision: ArrayLike, shape: float, scale: float) -> None:
        centre, matrix = _numbers(mean, "mean", 1), _numbers(precision, "precision", 2)
        size = len(centre)
        if matrix.shape != (size, size) or not is_semidefinite(matrix, np.abs(np.diag(matrix))):
            raise InputError(f"precision must be a symmetric, positive semi-definite {size} by {size} matrix")
        if _numbers(shape, "shape", 0) < -size / 2 or _numbers(scale, "scale", 0) < 0:
            raise InputError(f"shape must be at least {-size / 2:g}, and scale at least 0; got {shape} and {scale}")
        sides = np.column_stack([np.eye(size), centre])
        products = sides.T @ (matrix + matrix.T) @ sides / 2
        products[-1, -1] += 2 * scale
        self._moments = replace(Moments.empty(size + 1), scatter=products)
        # 2·shape + k: how many rows would give this posterior under the flat prior.
        self._rows = 2 * float(shape) + size
        self._names: tuple[str, ...] | None = None

    @classmethod
    def _of(cls, moments: Moments, rows: float, names: tuple[str, ...] | None) -> Self:
        made = cls.__new__(cls)
        made._moments, made._rows, made._names = moments, rows, names
        return made

    @classmethod
    def identity(cls, size: int) -> Self:
        """The flat prior 1 / σ² on `size` coefficients. Adding it changes nothing."""
        if not isinstance(size, Integral) or size < 0:
            raise InputError(f"size must be a number of coefficients; got {size!r}")
        return cls._of(Moments.empty(size + 1), 0.0, None)

    @classmethod
    def from_data(cls, design: ArrayLike, response: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The posterior under the flat prior. Give the intercept a column of ones. A row counts `weights` times."""
        columns, values = _numbers(design, "design", 2), _numbers(response, "response", 1)
        counts = np.ones(len(values)) if weights is None else _numbers(weights, "weights", 1)
        if not len(columns) == len(values) == len(counts):
            raise InputError(f"design, response and weights have {len(columns)}, {len(values)} and {len(counts)} rows")
        if np.any(counts < 0):
            raise InputError(f"weights cannot be negative, as that of row {np.argmax(counts < 0)} is")
        moments = Moments.of(np.column_stack([columns, values]), None if weights is None else counts)
        return cls._of(moments, moments.weight, None)

    def __add__(self, other: "NormalInverseGamma") -> Self:
        if not isinstance(other, NormalInverseGamma):
            return NotImplemented
        names = self._shared_names(other)
        return self._of(self._moments + other._moments, self._rows + other._rows, names)

    def __radd__(self, other: int) -> Self:
        """For `sum`, which starts from 0."""
        return self if isinstance(other, int | np.integer) and other == 0 else NotImplemented

    def __sub__(self, other: "NormalInverseGamma") -> Self:
        if not isinstance(other, NormalInverseGamma):
            return NotImplemented
        names, rows = self._shared_names(other), self._rows - other._rows
        moments = difference(self._moments, other._moments, of_rows=math.isclose(self._rows, self._moments.weight))
        if moments is None or rows < -1e-12 * self._rows:
            raise InputError("cannot subtract information that was never added: no distribution would be left")
        return self._of(moments, rows if rows > 1e-12 * self._rows else 0.0, names)

    def __mul__(self, factor: float) -> Self:
        """As if each row counted `factor` times."""
        if not isinstance(factor, Real):
            return NotImplemented
        if not 0 <= factor < math.inf:
            raise InputError(f"the factor must be a finite number of at least 0; got {factor}")
        return self._of(self._moments.scaled(float(factor)), self._rows * float(factor), self._names)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<NormalInverseGamma on {self._size} coefficients, shape {self.shape:g}, scale {self.scale:g}>"

    @property
    def names(self) -> tuple[str, ...] | None:
        """The coefficients' names, if this comes from `OnlineBMA.summary`."""
        return self._names

    @property
    def mean(self) -> Floats:
        return np.asarray(solve_triangular(self._root, self._triangle.response))

    @property
    def precision(self) -> Floats:
        return self._moments.products()[:-1, :-1]

    @property
    def shape(self) -> float:
        return (self._rows - self._size) / 2

    @property
    def scale(self) -> float:
        return self._triangle.residual / 2

    @property
    def standard_errors(self) -> Floats:
        """The scale of each coefficient's Student-t, which has 2·shape degrees of freedom."""
        return np.sqrt(self._variance * self._leverage(np.eye(self._size)))

    def restrict(self, columns: Sequence[int | str]) -> Self:
        """Given that all other coefficients are 0: the regression on these columns alone, by position or name."""
        known: dict[int | str, int] = {place: place for place in range(self._size)}
        known |= {name: place for place, name in enumerate(self._names or ())}
        # A flag would pass for position 0 or 1.
        places = [-1 if isinstance(column, bool | np.bool_) else known.get(column, -1) for column in columns]
        if -1 in places or len(set(places)) < len(places):
            raise InputError(f"columns must be distinct positions below {self._size}, or names; got {columns!r:.80}")
        names = self._names and tuple(self._names[place] for place in places)
        return self._of(self._moments.select(np.array([*places, self._size])), self._rows, names)

    def log_marginal_likelihood(self, prior: "NormalInverseGamma") -> float:
        """log p(y | X) of the rows that this summarises, under a proper prior."""
        posterior = self + prior
        if prior.shape <= 0 or prior.scale <= 0 or prior._triangle.dependent:
            raise InputError("a marginal likelihood needs a proper prior: positive shape, scale and precision")
        return posterior._log_constant - prior._log_constant - self._rows / 2 * math.log(2 * math.pi)

    def pseudo_observations(self) -> tuple[Floats, Floats, Floats]:
        """A design, a response and weights, of k + 1 rows at most, from which `from_data` makes this again.

        They have the real rows' likelihood, in every submodel.
        """
        rows = pseudo_rows(self._moments)
        if len(rows) and self._rows <= 0:
            raise InputError(f"no rows give a shape of {self.shape:g} on {self._size} coefficients; raise the shape")
        if self._rows and not len(rows):
            rows = np.zeros((1, self._size + 1))
        weights = np.full(len(rows), min(self._rows / max(len(rows), 1), 1.0))
        weights[-1:] += self._rows - weights.sum()
        rows = rows / np.sqrt(weights)[:, None]
        return rows[:, :-1], rows[:, -1], weights

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Each coefficient's equal-tailed Student-t bounds."""
        reach = self._quantile(level) * self.standard_errors
        return self.mean - reach, self.mean + reach

    def predict(self, design: ArrayLike, level: float = 0.95) -> dict[str, Floats]:
        """Columns: `mean`, its credible `lower` and `upper`, and a new response's `predictive_lower` and `_upper`."""
        rows = _numbers(design, "design", 2)
        if rows.shape[1] != self._size:
            raise InputError(f"design has {rows.shape[1]} columns, and there are {self._size} coefficients")
        mean, leverage, reach = rows @ self.mean, self._leverage(rows), self._quantile(level) * self._variance**0.5
        figures = {"mean": mean}
        for prefix, spread in (("", np.sqrt(leverage)), ("predictive_", np.sqrt(1 + leverage))):
            figures |= {f"{prefix}lower": mean - reach * spread, f"{prefix}upper": mean + reach * spread}
        return figures

    @property
    def _size(self) -> int:
        return len(self._moments.mean) - 1

    @cached_property
    def _triangle(self) -> Triangle:
        return Triangle.of(self._moments)

    @property
    def _root(self) -> Floats:
        if dependent := self._triangle.dependent:
            listed = ", ".join(self._names[place] if self._names else str(place) for place in dependent[:10])
            raise InputError(f"the rows so far do not determine column {listed}; add rows or a prior, or restrict")
        return self._triangle.root

    @property
    def _variance(self) -> float:
        if self.shape <= 0:
            raise InputError(f"σ² is unknown after {self._rows:g} rows for {self._size} coefficients; add rows")
        return self.scale / self.shape

    @property
    def _log_constant(self) -> float:
        """The log of the density's normalising integral, less (k / 2) log 2π."""
        half_log_det = float(np.log(np.abs(np.diag(self._root))).sum())
        return math.lgamma(self.shape) - self.shape * math.log(self.scale) - half_log_det

    def _leverage(self, rows: Floats) -> Floats:
        return np.asarray((solve_triangular(self._root, rows.T, trans="T") ** 2).sum(axis=0))

    def _quantile(self, level: float) -> float:
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level}")
        return float(stdtrit(2 * self.shape, (1 + level) / 2))

    def _shared_names(self, other: "NormalInverseGamma") -> tuple[str, ...] | None:
        if self._size != other._size:
            raise InputError(f"one side has {self._size} coefficients and the other {other._size}")
        for ours, theirs in zip(self._names or (), other._names or (), strict=False):
            if ours != theirs:
                raise InputError(f"one side has {ours} where the other has {theirs}; merge the models instead")
        return self._names or other._names


def summary_of(moments: Moments, names: Sequence[str]) -> NormalInverseGamma:
    """From the moments of some named columns and the response. An intercept is put first."""
    wide = moments.widen(np.arange(1, len(names) + 2), len(names) + 2)
    wide.mean[0] = 1.0
    return NormalInverseGamma._of(wide, wide.weight, ("Intercept", *names))


def _numbers(values: ArrayLike, name: str, dimensions: int) -> Floats:
    kind = ("a number", "a list of numbers", "a table of numbers, as a list of rows")[dimensions]
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {kind}: {error}") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must be {kind}; its shape is {array.shape}")
    if not (sound := np.abs(array) <= 1e100).all():
        place = f" in row {np.argwhere(~sound)[0, 0]}" if dimensions else ""
        raise InputError(f"{name} has a missing, infinite or huge value{place}")
    return array
