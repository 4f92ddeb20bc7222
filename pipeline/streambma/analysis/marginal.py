"""Average marginal effects in the model with every term, with intervals by the delta method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.contrasts import ONES, Contrasts, Slope, contrasts
from streambma.analysis.full_model import FullModel, effects
from streambma.analysis.typical_rows import typical_rows
from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.window import Window
from streambma.results import Effect

# Steps in a linear predictor, for a first derivative and for a second.
_FINE, _COARSE = 1e-6, 1e-4
# Predictions are made for about this many values at a time, which then stay in the processor's cache.
_BLOCK = 1 << 15
# A joint family's derivatives are dear, so its standard errors come from this many of the rows.
_JOINT_ROWS = 1500


def marginal_effects(analysis: Analysis, full: FullModel) -> list[Effect]:
    """Empty if there are no rows to average over."""
    basis, indicators = full.basis, analysis.summary.moments.indicators
    plan = contrasts(analysis.layout, tuple(basis.columns.tolist()), tuple(indicators.tolist()))
    if not plan.effects or not (labels := _labels(analysis)) or not (rows := typical_rows(analysis, full)):
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        estimates, gradients = _estimates(plan, full, _Averages.over(rows, analysis, full, plan))
        kept = basis.wiring.in_use if basis.wiring.family.categorical else [0]
        margins = full.margins(gradients[:, kept].reshape(-1, len(full.mode)))
    names = [effect.name + label for effect in plan.effects for label in labels]
    # A survival model predicts survival, and the effect is on the risk.
    sign = -1.0 if basis.wiring.family.timed else 1.0
    return effects(names, sign * estimates[:, kept].ravel(), margins)


def _labels(analysis: Analysis) -> list[str]:
    """What follows an effect's name, for each quantity that the family predicts."""
    coding = analysis.engine.coding
    if coding.family.timed:
        # A row with a start time is part of a history, and has no risk of its own from time 0.
        has_horizon = len(coding.times) == 1 and any(coding.cut_points)
        return [f" (risk by {coding.cut_points[-1]:g})"] if has_horizon else []
    return [f" ({label})" for label in analysis.layout.own_labels] if coding.family.categorical else [""]


@dataclass(frozen=True)
class _Averages:
    """Averages predictions over some rows. `inputs` is as in `Contrasts`, with the rows as its last axis."""

    family: Family
    inputs: Floats
    offset: Floats
    weight: Floats
    observed: Floats

    @classmethod
    def over(cls, rows: Window, analysis: Analysis, full: FullModel, plan: Contrasts) -> "_Averages":
        basis, coding = full.basis, analysis.engine.coding
        stored = (basis.fill.design(rows.design) if basis.fill else rows.design).T
        inputs = np.empty((len(plan.sums) + 2, len(rows)))
        inputs[:2] = [[1.0], [0.0]]
        for at, columns in enumerate(plan.sums, 2):
            inputs[at] = stored[columns].sum(axis=0) if columns[1:] else stored[columns[0]]
        # For survival, every row is followed up to the last cut point. The other families do not look at this.
        followed = np.diff([0.0, *coding.cut_points])
        followed[followed == 0] = coding.family.time_resolution
        observed = np.array([[0.0, *followed, 0.0, 0.0]])
        family = basis.wiring.family_at(basis.stored(basis.raw(full.mode), len(stored)))
        return cls(family, inputs, rows.offset, rows.weight / rows.weight.sum(), observed)

    def fewer(self) -> "_Averages":
        """Rows that are enough for standard errors."""
        if not self.family.joint or len(self.weight) <= _JOINT_ROWS:
            return self
        rows = np.random.default_rng(0).permutation(len(self.weight))[:_JOINT_ROWS]
        weight = self.weight[rows] / self.weight[rows].sum()
        return replace(self, inputs=self.inputs[:, rows], offset=self.offset[rows], weight=weight)

    def at(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The average predictions under several sets of `slopes`, whose axes are set, linear predictor and input.

        The averages have the axes set and quantity. Their derivatives have those, and then the last two of `slopes`.
        """
        blocks = [(self._mean(fitted), self._derivatives(at, fitted)) for at, fitted in self._predictions(slopes)]
        means, derivatives = map(np.concatenate, zip(*blocks, strict=True))
        return means, derivatives

    def means(self, slopes: Floats) -> Floats:
        return np.concatenate([self._mean(fitted) for _, fitted in self._predictions(slopes)])

    def _predictions(self, slopes: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The linear predictors and predictions for a few sets at a time, whose rows follow one another."""
        count, rows = slopes.shape[1], len(self.weight)
        size = max(_BLOCK // (rows * count), 1)
        for start in range(0, len(slopes), size):
            block = slopes[start : start + size].swapaxes(0, 1).reshape(-1, len(self.inputs))
            predictors = (block @ self.inputs).reshape(count, -1, rows)
            predictors[0] += self.offset
            yield (joined := predictors.reshape(count, -1)), self.family.fitted(joined, self.observed)

    def _mean(self, fitted: Floats) -> Floats:
        return (fitted.reshape(len(fitted), -1, len(self.weight)) @ self.weight).T

    def _derivatives(self, predictors: Floats, fitted: Floats) -> Floats:
        family, rows = self.family, len(self.weight)
        if family.joint:
            rates = family.fitted_slopes(predictors, self.observed)
        elif family.canonical:
            rates = family.variance(fitted)[None]
        else:
            rates = (family.mean(predictors[:1] + _FINE) - fitted)[None] / _FINE
        sums = rates.reshape(-1, rows) @ self._weighted_inputs
        derivatives = np.zeros((len(fitted), len(predictors), fitted.shape[1] // rows, len(self.inputs)))
        derivatives[:, : rates.shape[1]] = sums.reshape(*rates.shape[:2], -1, len(self.inputs))
        return derivatives.transpose(2, 0, 1, 3)

    @cached_property
    def _weighted_inputs(self) -> Floats:
        return (self.inputs * self.weight).T


def _estimates(plan: Contrasts, full: FullModel, averages: _Averages) -> tuple[Floats, Floats]:
    """The effects, with the axes effect and quantity, and their derivatives in the working coefficients."""
    basis, settings = full.basis, plan.settings
    feeds, raw, centre = basis.feeds, full.mode / basis.scale, np.append(0.0, basis.centre)
    # A derivative's own gradient comes from a small step in each (linear predictor, input) pair that it involves.
    numbers = [effect for effect in plan.effects if isinstance(effect, Slope)]
    pairs = (pair for effect in numbers for pair in _pairs(feeds, effect))
    stepped = {pair: at for at, pair in enumerate(dict.fromkeys(pairs), len(settings))}
    settings = np.vstack([settings, settings[:1].repeat(len(stepped), axis=0)])
    slopes, sets = np.zeros((len(settings), basis.wiring.count, len(averages.inputs))), np.arange(len(settings))
    np.add.at(slopes, (sets[:, None], feeds, settings), raw)
    slopes[..., ONES] += basis.wiring.fixed - np.bincount(feeds, raw * centre, basis.wiring.count)
    steps = np.ones(len(settings))
    for (predictor, source), at in stepped.items():
        steps[at] = _COARSE / (np.abs(averages.inputs[source]).max() or 1.0)
        slopes[at, predictor, source] += steps[at]

    means, derivatives = (few := averages.fewer()).at(slopes)
    actual = derivatives[0]
    if few is not averages:
        means, actual = averages.means(slopes[: len(plan.settings)]), averages.at(slopes[:1])[1][0]
    own = derivatives[sets[:, None], :, feeds, settings].swapaxes(1, 2)
    gradients = (own - derivatives[:, :, feeds, ONES] * centre) / basis.scale
    bends = (gradients - gradients[0]) / steps[:, None, None]
    estimates, slopes_of = np.empty((len(plan.effects), means.shape[1])), np.empty((len(plan.effects), *own.shape[1:]))
    for at, effect in enumerate(plan.effects):
        if isinstance(effect, Slope):
            held, rates = effect.coefficients, actual[:, feeds[effect.coefficients], effect.inputs]
            estimates[at] = rates @ raw[held]
            slopes_of[at] = bends[[stepped[pair] for pair in _pairs(feeds, effect)]].transpose(1, 2, 0) @ raw[held]
            slopes_of[at][:, held] += rates / basis.scale[held]
        else:
            estimates[at] = means[effect.after] - means[effect.before]
            slopes_of[at] = gradients[effect.after] - gradients[effect.before]
    return estimates, slopes_of


def _pairs(feeds: Ints, effect: Slope) -> list[tuple[int, int]]:
    return list(zip(feeds[effect.coefficients].tolist(), effect.inputs.tolist(), strict=True))
