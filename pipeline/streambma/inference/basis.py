"""Which columns can be estimated from the rows so far, and the scale on which they are fitted."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import compiled
from streambma.inference.moments import Moments

# A column is aliased when earlier columns leave less than this share of its variance unexplained.
ALIAS_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Basis:
    """The estimable columns, centred and scaled. Working coefficients start with the intercept.

    `columns` index the stored design. Term `terms[t]` owns `columns[starts[t]:starts[t + 1]]`.
    `unit` is 1 for a 0/1 column and two standard deviations for any other, so that one working
    coefficient means about as much as another.
    """

    columns: Ints
    terms: Ints
    starts: Ints
    centre: Floats
    unit: Floats
    constant: Ints
    aliased: Ints
    underdetermined: bool

    @classmethod
    def of(cls, moments: Moments, rows: float, candidates: Ints, term_of: Ints) -> "Basis":
        """Choose among `candidates`, which come grouped by term. As in R, the later of two aliases goes."""
        varying = varies(moments)[candidates]
        usable = varying.copy()
        # With too few rows every late column looks aliased. Keep them all: the search skips singular models.
        underdetermined = int(varying.sum()) >= rows - 1
        if not underdetermined:
            usable[varying] = _independent(moments.select(candidates[varying]).scatter)
        columns = candidates[usable]
        terms, starts = np.unique(term_of[usable], return_index=True)
        return cls(
            columns=columns,
            terms=terms,
            starts=np.append(starts, len(columns)).astype(np.int64),
            centre=moments.mean[columns],
            unit=units(moments)[columns],
            constant=candidates[~varying],
            aliased=candidates[varying & ~usable],
            underdetermined=underdetermined,
        )

    def transform(self, design: Floats) -> Floats:
        """The working design, one row a coefficient and one column an observation."""
        return _transform(np.ascontiguousarray(design), self.columns, self.centre, 1 / self.unit)

    def products(self, moments: Moments) -> Floats:
        """ZᵀWZ for the working design Z."""
        return _products(moments.select(self.columns), self.centre, self.unit)

    def normal_equations(self, moments: Moments) -> tuple[Floats, Floats]:
        """ZᵀWZ and ZᵀWy, where y is the last column of the moments."""
        chosen = moments.select(np.append(self.columns, len(moments.mean) - 1))
        products = _products(chosen, np.append(self.centre, 0.0), np.append(self.unit, 1.0))
        return np.ascontiguousarray(products[:-1, :-1]), products[-1, :-1].copy()

    def stored(self, coefficients: Floats, width: int) -> Floats:
        """Spread an intercept and the basis's slopes over `width` stored columns."""
        return widen_coefficients(coefficients, self.columns, width)

    def working(self, stored: Floats) -> Floats:
        """Stored coefficients on the working scale, those of other columns left out."""
        slopes = stored[self.columns + 1]
        return np.append(stored[0] + slopes @ self.centre, slopes * self.unit)

    def raw(self, working: Floats) -> Floats:
        """Working coefficients, along the last axis, on the data's scale."""
        raw = working / np.append(1.0, self.unit)
        raw[..., 0] = working @ self.origin
        return np.asarray(raw)

    @cached_property
    def origin(self) -> Floats:
        """The working row at which every raw column is zero: it gives the raw intercept."""
        return np.append(1.0, -self.centre / self.unit)

    def coefficient_mask(self, models: Flags) -> Flags:
        """For each model, given as flags over terms, the working coefficients that it holds."""
        slopes = np.repeat(models, np.diff(self.starts), axis=1)
        return np.column_stack([np.ones(len(models), dtype=np.bool_), slopes])


def varies(moments: Moments) -> Flags:
    """Which columns have taken more than one value, beyond rounding and what has been all but forgotten."""
    return np.asarray(np.diag(moments.scatter) > moments.weight * (1e-14 * moments.mean) ** 2 + 1e-150)


def indicators(moments: Moments) -> Flags:
    """Which columns hold only 0 and 1."""
    variance = np.diag(moments.scatter) / moments.weight
    return np.asarray(np.abs(variance - moments.mean * (1 - moments.mean)) <= 1e-9 * variance)


def units(moments: Moments) -> Floats:
    spread = np.sqrt(np.maximum(np.diag(moments.scatter), 0.0) / moments.weight)
    return np.where(indicators(moments) | ~varies(moments), 1.0, 2 * spread)


def widen_coefficients(coefficients: Floats, positions: Ints, width: int) -> Floats:
    """Move stored coefficients' slopes to `positions` among `width`."""
    wide = np.zeros(width + 1)
    wide[np.append(0, positions + 1)] = coefficients
    return wide


@compiled
def _transform(design: Floats, columns: Ints, centre: Floats, scale: Floats) -> Floats:
    working = np.empty((len(columns) + 1, len(design)))
    # In blocks, so that the transposition stays in the processor's cache.
    for start in range(0, len(design), 128):
        block = design[start : start + 128]
        ones = working[0, start:]
        for row in range(len(block)):
            ones[row] = 1.0
        for i in range(len(columns)):
            target, column = working[i + 1, start:], columns[i]
            for row in range(len(block)):
                target[row] = (block[row, column] - centre[i]) * scale[i]
    return working


def _products(moments: Moments, centre: Floats, unit: Floats) -> Floats:
    mean = np.append(1.0, (moments.mean - centre + moments.remainder) / unit)
    products = moments.weight * np.outer(mean, mean)
    products[1:, 1:] += moments.scatter / np.outer(unit, unit)
    return np.asarray(products)


def _independent(scatter: Floats) -> Flags:
    spread = np.sqrt(np.diag(scatter))
    correlation = scatter / np.outer(spread, spread)
    with suppress(np.linalg.LinAlgError):
        if np.all(np.diag(np.linalg.cholesky(correlation)) ** 2 > ALIAS_TOLERANCE):
            return np.ones(len(correlation), dtype=np.bool_)
    factor = np.zeros_like(correlation)
    for j in range(len(correlation)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > ALIAS_TOLERANCE:
            factor[j:, j] = column / np.sqrt(column[0])
    return np.asarray(np.diag(factor) > 0)
