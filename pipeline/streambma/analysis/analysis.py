"""A summary's posterior, and what follows from it: predictions, scores and stability."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from streambma.analysis.over_time import OverTime
from streambma.analysis.predictor import Predictor, figure_names
from streambma.analysis.scores import PlugIn, Scores, scorable
from streambma.arrays import Floats
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.design.estimate import Estimate
from streambma.design.first_gaps import FirstGaps
from streambma.errors import InputError
from streambma.families.base import Family
from streambma.formula.syntax import Node
from streambma.inference.fit import Choice, Fit
from streambma.inference.method import Sampling
from streambma.inference.window import Window
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.cells import Columns

# How many components stand for the posterior in a window's scores.
_SCORING = 16


class Analysis:
    """A summary together with its posterior, which is worked out when first needed."""

    def __init__(self, engine: Engine, summary: Summary) -> None:
        self.engine = engine
        self.summary = summary
        self.layout = engine.fitted_layout(summary)
        self.context = engine.context(summary)
        self._predictors: dict[tuple[Choice, bool], Predictor] = {}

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
        return figure_names(self.layout)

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
        predictor = self.predictor(choice, spread=bool(level))
        rows, faults = predictor.read(columns, time, as_new)
        return predictor.figures(rows, level), faults

    def predictor(self, choice: Choice = "average", *, spread: bool = True) -> Predictor:
        """Only one with its `spread` gives intervals. That may take a refit of each likely model."""
        if not self.summary.informative:
            raise InputError("the model has used no rows yet, so it cannot predict")
        if (choice, spread) not in self._predictors:
            posterior = self.fit.predictive(choice, spread=spread)
            self._predictors[choice, spread] = Predictor(
                self.layout,
                self._seen,
                self.family,
                self.fit.basis,
                posterior,
                FirstGaps.of(self.layout, self.context.moments),
            )
        return self._predictors[choice, spread]

    @property
    def _seen(self) -> Levels:
        """A declared level that no row has had yet has no effect to predict with, so it is refused as unknown."""
        coding, levels, layout = self.engine.coding, self.summary.levels, self.layout
        absent = {
            parts[0]
            for column, parts, share in zip(layout.columns, layout.parts, self.summary.moments.mean, strict=False)
            if not share and len(parts) == 1 and column.term in layout.fixed_terms and column.outcome is None
        }
        return tuple(
            tuple(level for level in names if (variable, level) not in absent)
            for variable, names in zip(coding.factors, levels, strict=True)
        )
