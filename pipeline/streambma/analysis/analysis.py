"""A summary's posterior, and what follows from it: predictions, scores and stability."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from streambma.analysis.over_time import OverTime
from streambma.analysis.scores import PlugIn, Scores, scorable
from streambma.arrays import Floats
from streambma.data.rows import Rows, read_rows
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.families.base import Family
from streambma.families.joint import components
from streambma.formula.syntax import Node
from streambma.inference.ensemble import Ensemble
from streambma.inference.fit import Choice, Fit
from streambma.inference.method import Sampling
from streambma.inference.window import Window
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.cells import Columns
from streambma.values.reader import LARGEST_VALUE

# How many components stand for the posterior in a prediction, and in a window's scores.
_PREDICTING, _SCORING = 256, 16
# A joint family has several predictors to work out for each.
_PREDICTING_JOINTLY = 32
_BLOCK_ROWS = 2048
_PREDICTED = ("mean", "lower", "upper", "predictive_lower", "predictive_upper")


class Analysis:
    """A summary together with its posterior, which is worked out when first needed."""

    def __init__(self, engine: Engine, summary: Summary) -> None:
        self.engine = engine
        self.summary = summary
        self.layout = engine.fitted_layout(summary)
        self.context = engine.context(summary)

    @property
    def family(self) -> Family:
        """The family, with any parameters of its own, such as θ, at their estimates."""
        wiring = self.context.wiring
        return wiring.family_at(self.estimate.coefficients) if wiring.count > 1 else wiring.family

    @cached_property
    def fit(self) -> Fit:
        return self.over_time.posterior() or self.engine.method.posterior(self.summary.method, self.context)

    @cached_property
    def over_time(self) -> OverTime:
        return OverTime(self.engine, self.summary)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(self.summary.count, self.summary.levels, self.fit.stored_coefficients(len(self.layout.columns)))

    def sample(self) -> Window | None:
        """Weighted rows that stand for all those behind the posterior, if the method has kept such."""
        method = self.engine.method
        return method.sample(self.summary.method, self.context) if isinstance(method, Sampling) else None

    @property
    def response_scale(self) -> float:
        """The unit of the stability thresholds: 1 for a probability, and else the response's sd."""
        return self.context.response_scale(self.engine.coding.family)

    def stability(self, earlier: Estimate) -> float | None:
        """The root mean square change in all rows' plug-in predictions since the `earlier` estimate.

        This is equation 11 of Ghosh, Tan and Luo (2025). None if the two estimates cannot be compared.
        """
        before, after = earlier.coefficients, self.estimate.coefficients
        if earlier.levels != self.summary.levels or len(before) != len(after):
            if (layout := self.engine.layout(earlier.levels)).numbered != self.layout.numbered:
                return None
            positions = self.layout.positions(layout.columns)
            places = np.concatenate([[0], positions + 1, np.arange(len(self.layout.columns) + 1, len(after))])
            if len(places) != len(before):
                return None
            before = np.zeros_like(after)
            before[places] = earlier.coefficients
        if self.engine.coding.family.categorical and (
            earlier.levels[-1] != self.summary.levels[-1] or not self.context.wiring.agrees(before)
        ):
            # Predictions of different outcomes cannot be compared.
            return None
        return math.sqrt(
            self.engine.method.movement(self.summary.method, self.context, before, after) / self.context.size
        )

    def score(self, rows: Rows) -> Scores:
        """How well this posterior predicts rows that it has not seen. One with a new level is left out."""
        if not self.summary.informative or not (
            window := scorable(self.engine, rows, self.summary.levels, self.family)
        ):
            return Scores()
        return Scores.of(self.family, self.fit.predictor(window, "average", _SCORING, spread=False), window)

    def plug_in(self) -> PlugIn:
        no_rows = self.engine.window(Rows.empty(self.engine.coding, self.summary.levels), self.summary.levels)
        mixture = self.fit.predictor(no_rows, "average", _SCORING, spread=False)
        return PlugIn(self.estimate, float(mixture.weight @ mixture.dispersion))

    @property
    def predicted(self) -> list[str]:
        """The names of a prediction's figures: first the estimates, then their bounds."""
        family = self.engine.coding.family
        if family.categorical:
            return [
                f"{kind}[{label}]" for kind in ("probability", "lower", "upper") for label in self.layout.own_labels
            ]
        return ["survival", "lower", "upper"] if family.timed else list(_PREDICTED)

    def predict(
        self,
        columns: Columns,
        choice: Choice,
        level: float | None,
        time: float | None = None,
        as_new: Collection[Node] = (),
    ) -> tuple[dict[str, Floats], dict[int, str]]:
        """The figures for each row that can be predicted, with bounds given a `level`; and why the others cannot.

        Under each grouping or `each()` term in `as_new`, every row is predicted as if its level had never been seen.
        """
        if not self.summary.informative:
            raise InputError("the model has used no rows yet, so it cannot predict")
        if self.family.timed != (time is not None) or not 0 <= (time or 0) <= LARGEST_VALUE:
            raise InputError("family survival, and no other, predicts survival to a given time, which is at least 0")
        rows, faults = self._predictable(columns)
        rows.codes[:, [part in as_new for part in self.engine.coding.factors]] = -1
        if time is not None:
            rows.numbers[:, len(self.engine.coding.numeric) + 1] = time
        figures = [np.zeros((len(self.predicted), 0))] * (not len(rows))
        for start in range(0, len(rows), _BLOCK_ROWS):
            window = self.engine.window(rows[start : start + _BLOCK_ROWS], rows.levels)
            figures.append((self._probabilities if self.family.joint else self._means)(window, choice, level))
        return dict(zip(self.predicted, np.hstack(figures), strict=False)), faults

    def _means(self, window: Window, choice: Choice, level: float | None) -> Floats:
        mixture = self.fit.predictor(window, choice, _PREDICTING, spread=False)
        figures = [mixture.weight @ self.family.mean(mixture.location)]
        if level:
            mixture = self.fit.predictor(window, choice, _PREDICTING, spread=True)
            figures += [
                *self.family.mean(np.array(mixture.interval(level))),
                *self.family.predictive_bounds(mixture, level),
            ]
        return np.array(figures)

    def _probabilities(self, window: Window, choice: Choice, level: float | None) -> Floats:
        fit, family, wiring = self.fit, self.family, self.context.wiring
        assert isinstance(fit, Ensemble)
        mixture, observed = (
            fit.predictor(window, choice, _PREDICTING_JOINTLY, spread=False),
            wiring.observed(family, window),
        )
        figures = np.tensordot(mixture.weight, [family.fitted(each, observed) for each in components(mixture)], 1)[None]
        if level:
            figures = np.vstack([figures, fit.probability_bounds(window, family, choice, _PREDICTING_JOINTLY, level)])
        return (figures[:, wiring.in_use] if family.categorical else figures).reshape(-1, len(window))

    def _predictable(self, columns: Columns) -> tuple[Rows, dict[int, str]]:
        """A declared level that no row has had yet has no effect to predict with, so it is refused as unknown."""
        coding, levels, layout = self.engine.coding, self.summary.levels, self.layout
        absent = {
            parts[0]
            for column, parts, share in zip(layout.columns, layout.parts, self.summary.moments.mean, strict=False)
            if not share and len(parts) == 1 and column.term in layout.fixed_terms and column.outcome is None
        }
        seen = tuple(
            tuple(level for level in names if (variable, level) not in absent)
            for variable, names in zip(coding.factors, levels, strict=True)
        )
        rows, faults = read_rows(coding, columns, seen, predicting=True)
        return rows.recoded(levels), faults
