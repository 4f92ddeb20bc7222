"""A summary's posterior, and what follows from it: predictions, scores and stability."""

import math
from functools import cached_property

import numpy as np

from streambma.arrays import Floats
from streambma.engine.core import Engine, Estimate, Summary
from streambma.engine.scores import PlugIn, Scores, scorable
from streambma.errors import InputError
from streambma.families.base import Family
from streambma.features.cells import Columns
from streambma.features.rows import Rows, read_rows
from streambma.inference.fit import Choice, Fit

# How many components stand for the posterior in a prediction, and in a window's scores.
_PREDICTING, _SCORING = 256, 16
_BLOCK_ROWS = 2048
PREDICTED = ("mean", "lower", "upper", "predictive_lower", "predictive_upper")


class Analysis:
    """The posterior is worked out when first needed."""

    def __init__(self, engine: Engine, summary: Summary) -> None:
        self.engine = engine
        self.summary = summary
        self.layout = engine.fitted_layout(summary.levels, summary.moments)
        self.context = engine.context(summary)

    @property
    def family(self) -> Family:
        """With its own parameters at their estimates."""
        family = self.engine.coding.family
        return family.at(self.estimate.coefficients) if family.parameters else family

    @cached_property
    def fit(self) -> Fit:
        return self.engine.method.posterior(self.summary.method, self.context)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(self.summary.count, self.summary.levels, self.fit.stored_coefficients(len(self.layout.columns)))

    @property
    def response_scale(self) -> float:
        """The unit of the stability thresholds: 1 for a probability, and else the response's sd."""
        return self.context.response_scale(self.engine.coding.family)

    def stability(self, earlier: Estimate) -> float | None:
        """online-bma's equation 11: the root mean square change in the plug-in predictions of all rows."""
        before, after = earlier.coefficients, self.estimate.coefficients
        if earlier.levels != self.summary.levels or len(before) != len(after):
            positions = self.layout.positions(self.engine.layout(earlier.levels).columns)
            places = np.concatenate([[0], positions + 1, np.arange(len(self.layout.columns) + 1, len(after))])
            if len(places) != len(before):
                return None
            before = np.zeros_like(after)
            before[places] = earlier.coefficients
        return math.sqrt(
            self.engine.method.movement(self.summary.method, self.context, before, after) / self.context.size
        )

    def score(self, rows: Rows) -> Scores:
        """How well this posterior predicts rows that it has not seen. One with a new level is left out."""
        if not self.summary.count or not (window := scorable(self.engine, rows, self.summary.levels)):
            return Scores()
        return Scores.of(self.family, self.fit.predictor(window, "average", _SCORING, spread=False), window)

    def plug_in(self) -> PlugIn:
        no_rows = self.engine.window(Rows.empty(self.engine.coding, self.summary.levels), self.summary.levels)
        mixture = self.fit.predictor(no_rows, "average", _SCORING, spread=False)
        return PlugIn(self.estimate, float(mixture.weight @ mixture.dispersion))

    def predict(
        self, columns: Columns, choice: Choice, level: float | None
    ) -> tuple[dict[str, Floats], dict[int, str]]:
        """The mean of each row that can be predicted, with intervals given a `level`; and why the others cannot."""
        if not self.summary.count:
            raise InputError("the model has used no rows yet, so it cannot predict")
        rows, faults = self._predictable(columns)
        names = PREDICTED if level else PREDICTED[:1]
        figures = np.empty((len(names), len(rows)))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            window = self.engine.window(rows[block], rows.levels)
            mixture = self.fit.predictor(window, choice, _PREDICTING, spread=False)
            figures[0, block] = mixture.weight @ self.family.mean(mixture.location)
            if level:
                mixture = self.fit.predictor(window, choice, _PREDICTING, spread=True)
                figures[1:3, block] = self.family.mean(np.array(mixture.interval(level)))
                figures[3:, block] = self.family.predictive_bounds(mixture, level)
        return dict(zip(names, figures, strict=True)), faults

    def _predictable(self, columns: Columns) -> tuple[Rows, dict[int, str]]:
        """A declared level that no row has had yet has no effect to predict with, so it is refused as unknown."""
        coding, levels = self.engine.coding, self.summary.levels
        absent = {
            (*coding.formula.terms[term].variables, *cell)
            for (term, cell), share in zip(self.layout.columns, self.summary.moments.mean, strict=False)
            if not share and term >= 0 and not coding.formula.terms[term].penalised
        }
        seen = tuple(
            tuple(level for level in names if (variable, level) not in absent)
            for variable, names in zip(coding.factors, levels, strict=True)
        )
        rows, faults = read_rows(coding, columns, seen, predicting=True)
        return rows.recoded(levels), faults
