"""The baseline of the excess test: what the events would be if nothing unusual were going on.

The model itself cannot say, since it learns from an outbreak. So the baseline is a second, much cheaper regression on
the same columns, whose rows are the totals of the periods that the test has passed as usual. What tells rows apart
within a period, such as age, shows little in totals. Those slopes are drawn to the model's own, as strongly as the
variation within periods supports. A rise in all of a period's rows does not affect them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats
from streambma.data.coding import Levels
from streambma.families.base import Family
from streambma.inference.excess import Dispersion, Expectation
from streambma.inference.window import Window
from streambma.monitor.alerts.periods import Periods
from streambma.numerics.quadratic import Quadratic

# A wider model gives the baseline all its slopes, and only the intercept is fitted here.
_MOST_COLUMNS = 200
# The precision of a weak prior on each slope, for a change of two sds in its column.
_PRIOR_PRECISION = 0.1
_MOST_STEPS, _CONVERGED = 8, 0.02


class Predicted(NamedTuple):
    """For some rows: their columns less the baseline's centre, and the rest of their linear predictors."""

    window: Window
    design: Floats
    offset: Floats

    @classmethod
    def of(cls, baseline: "Baseline", model: Analysis, window: Window) -> "Predicted":
        columns, offset, slopes = _columns(model), window.offset, _slopes(model)
        if model.engine.entry.additive:
            # Splines and random effects are the model's own.
            mixture = model.fit.predictor(window, "average", 16, spread=False)
            offset = mixture.weight @ mixture.location - model.estimate.coefficients[0] - window.design @ slopes
        if not len(baseline.centre):
            offset = offset + (window.design - model.summary.moments.mean[:-1]) @ slopes
        return cls(window, window.design[:, columns] - baseline.centre, offset)


@dataclass(frozen=True)
class Baseline:
    """`coefficients` are the intercept at `centre`, and a slope for each stored column under `levels`.

    `past` is the log-likelihood of all that came before the periods that are still kept, and `within` the
    information about the slopes that lies within periods. `covariance` is that of the coefficients, without dispersion.
    """

    levels: Levels
    centre: Floats
    coefficients: Floats
    past: Quadratic
    within: Floats
    covariance: Floats

    @classmethod
    def of(cls, model: Analysis) -> "Baseline":
        """Take all that the model has learned so far as usual."""
        moments, columns = model.summary.moments, _columns(model)
        coefficients = _coefficients(model, centre := moments.mean[columns])
        precision = np.pad(moments.scatter[columns, columns], (1, 0))
        precision[0, 0] = moments.weight
        past = Quadratic.around(coefficients, precision * _information(model))
        baseline = cls(model.summary.levels, centre, coefficients, past, 0 * precision[1:, 1:], precision)
        return baseline.fitted(model, Periods.blank(0, len(centre)))

    def widened(self, model: Analysis, periods: Periods) -> tuple["Baseline", Periods] | None:
        """With a column for each level that the model has now. None if the columns have changed in any other way."""
        if self.levels == model.summary.levels:
            return self, periods
        old, new, columns = model.engine.layout(self.levels), model.layout, _columns(model)
        if not (width := columns.stop - columns.start):
            return None if len(self.centre) else (replace(self, levels=model.summary.levels), periods)
        if old.numbered != new.numbered or not set(old.columns) <= set(new.columns) or not len(self.centre):
            return None
        spread = np.zeros((len(self.centre), width))
        spread[np.arange(len(self.centre)), new.positions(old.columns)[columns.start :] - columns.start] = 1.0
        baseline = Baseline(
            model.summary.levels,
            self.centre @ spread,
            np.append(self.coefficients[0], self.coefficients[1:] @ spread),
            self.past.widen(np.append(0, spread.argmax(axis=1) + 1), width + 1),
            spread.T @ self.within @ spread,
            self.covariance,
        )
        return baseline, replace(periods, design=periods.design @ spread)

    def fitted(self, model: Analysis, usual: Periods) -> "Baseline":
        """Newton's method on the past and the `usual` periods, from the last coefficients."""
        family, rows, coefficients = model.engine.coding.family, _with_intercept(usual), self.coefficients
        prior = self.past.precision * 0
        prior[1:, 1:] = self.within + np.diag(_PRIOR_PRECISION * model.summary.moments.units[_columns(model)] ** 2)
        fixed = self.past + Quadratic.around(_coefficients(model, self.centre), prior)
        for _ in range(_MOST_STEPS):
            total = fixed + _expansion(family, usual, rows, coefficients)
            scale = np.outer(root := np.sqrt(total.precision.diagonal()), root)
            covariance = np.linalg.inv(total.precision / scale + 1e-12 * np.eye(len(root))) / scale
            step = covariance @ (total.linear - total.precision @ coefficients)
            moved = np.abs(rows @ step).max(initial=0.0)
            coefficients = coefficients + step / max(moved, 1.0)
            if moved < _CONVERGED:
                break
        return replace(self, coefficients=coefficients, covariance=covariance)

    def absorbing(self, family: Family, usual: Periods) -> "Baseline":
        """With these periods added to the past, so that they need not be kept."""
        return replace(self, past=self.past + _expansion(family, usual, _with_intercept(usual), self.coefficients))

    def after_window(self, model: Analysis, window: Window, decay: float) -> "Baseline":
        """With the window's information about the slopes, and all earlier information multiplied by `decay`."""
        columns, within = _columns(model), self.within * decay
        if len(window) > 1:
            within += _information(model) * window.moments.scatter[columns, columns]
        return replace(self, within=within, past=self.past.scaled(decay))

    def with_level_forgotten(self) -> "Baseline":
        """The past keeps what it says of the slopes, and says almost nothing of the intercept."""
        precision, linear = self.past.precision, self.past.linear
        share = (1 - 1e-6) * precision[0] / precision[0, 0]
        return replace(self, past=Quadratic(precision - np.outer(share, precision[0]), linear - share * linear[0]))

    def with_rows(self, family: Family, period: Periods, rows: Predicted, signs: Floats | None = None) -> Periods:
        """One period, with new rows added. Corrections have `signs`, and leave the period's design as it is."""
        window, slopes = rows.window, self.coefficients[1:]
        design, weight = period.design[0], window.weight if signs is None else window.weight * signs
        is_new = signs is None and not period.weight[0]
        # Rows are predicted at the level that the period had at first, so that taking one out undoes adding it.
        predictor = self.coefficients[0] + design @ slopes if is_new else period.predictor[0]
        mean, slope, variance = _curve(family, predictor + (rows.design - design) @ slopes + rows.offset)
        if signs is None:
            pull = weight * slope
            shift = pull @ (rows.design - design) / (pull.sum() + period.noise[0])
            design, predictor = design + shift, predictor + shift @ slopes
        total, fitted = period.weight + weight.sum(), period.fitted + weight @ mean
        # Rounding must not leave a trace of rows that were all taken out.
        left = float(total[0] > 1e-9 * np.abs(weight).sum() and fitted[0] > 0)
        rate = min(fitted[0] / total[0], 1 - 1e-12 if family.binary else np.inf) if left else 0.5
        return replace(
            period,
            weight=total * left,
            events=np.maximum(period.events + weight @ window.response, 0.0) * left,
            fitted=fitted * left,
            noise=np.maximum(period.noise + weight @ variance, 1e-9 * fitted) * left,
            predictor=np.array([predictor]),
            offset=np.array([family.intercept_for(rate, np.zeros(0)) - predictor]),
            design=design[None],
        )

    def expectation(self, family: Family, periods: Periods, usual: int, threshold: float) -> Expectation:
        """Of the periods after the first `usual` ones, which have been fitted and give the dispersion."""
        rows, present = _with_intercept(periods), periods.weight > 0
        rate, slope, variance = _curve(family, rows @ self.coefficients + periods.offset)
        mean = np.where(present, periods.weight * rate, 1e-100)
        noise = mean * np.where(present, periods.noise / np.maximum(periods.fitted, 1e-300), 1.0)
        leverage = ((rows @ self.covariance) * rows).sum(axis=1) * periods.weight * slope**2 / variance
        own = np.flatnonzero(present[:usual])
        residuals = (periods.events - mean)[own] / np.sqrt(np.maximum(1 - leverage[own], 0.25))
        dispersion = Dispersion.of(residuals, mean[own], noise[own])
        widened, rho = dispersion.variance(mean, noise, threshold), dispersion.correlation
        error = np.sqrt(np.maximum(leverage, 0.0) * widened * (1 + rho) / (1 - rho)) / mean
        return Expectation(mean, widened, error, rho).part(slice(usual, None))


def _columns(model: Analysis) -> slice:
    """The stored columns that have a slope here. The first ones belong to the family's own parameters."""
    first, width = model.context.wiring.count - 1, len(model.layout.columns)
    return slice(first, width if width <= _MOST_COLUMNS else first)


def _slopes(model: Analysis) -> Floats:
    slopes = model.estimate.coefficients[1 : 1 + len(model.layout.columns)].copy()
    slopes[: model.context.wiring.count - 1] = 0.0
    return slopes


def _coefficients(model: Analysis, centre: Floats) -> Floats:
    """The model's own coefficients, in the baseline's form."""
    slopes, columns, at = _slopes(model), _columns(model), model.summary.moments.mean[:-1].copy()
    at[columns] = centre
    return np.append(model.estimate.coefficients[0] + at @ slopes, slopes[columns])


def _information(model: Analysis) -> float:
    """About the linear predictor, in a row of weight 1 at the mean response."""
    family, moments = model.engine.coding.family, model.summary.moments
    typical = family.starting_intercept(moments.mean[-1], moments.weight, np.zeros(0))
    _, slope, variance = _curve(family, np.array([typical]))
    return float(slope[0] ** 2 / variance[0])


def _curve(family: Family, predictor: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, its derivative, and the variance of a Poisson or binomial response."""
    low, mean, high = family.mean(np.clip(predictor, -100, 100) + np.array([[-5e-4], [0.0], [5e-4]]))
    mean = np.clip(mean, 1e-12, 1 - 1e-12) if family.binary else mean
    variance = mean * (1 - mean) if family.binary else mean
    return mean, np.maximum((high - low) * 1e3, variance / 2), variance


def _with_intercept(periods: Periods) -> Floats:
    return np.column_stack([np.ones(len(periods)), periods.design])


def _expansion(family: Family, periods: Periods, rows: Floats, coefficients: Floats) -> Quadratic:
    """The periods' Poisson or binomial log-likelihood near these coefficients."""
    mean, slope, variance = _curve(family, rows @ coefficients + periods.offset)
    precision = (rows.T * (periods.weight * slope**2 / variance)) @ rows
    score = (periods.events - periods.weight * mean) * slope / variance
    return Quadratic(precision, score @ rows + precision @ coefficients)
