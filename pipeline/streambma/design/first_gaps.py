"""Impute, in rows to predict, a number that had no gap in the rows that were learned.

The stored design has no columns yet for filling such a number, so it is filled before the design is made. The value is
its mean given the row's other predictors, as if they were all jointly normal.
"""

from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.rows import Rows
from streambma.design.layout import DesignLayout
from streambma.inference.wiring import Fill
from streambma.numerics.moments import Moments


@dataclass(frozen=True)
class FirstGaps:
    """Some stored columns, their means and the inverse of their covariance.

    For each, `numbers` has the place among a row's numbers of the variable that it comes from, or −1 if that variable's
    gaps are filled in the design. A column that is the variable itself is `plain`.
    """

    columns: Ints
    numbers: Ints
    plain: Ints
    mean: Floats
    precision: Floats

    @classmethod
    def of(cls, layout: DesignLayout, moments: Moments) -> "FirstGaps | None":
        """None if there is no such number. The moments are those of the filled design."""
        coding, features = layout.coding, [own for own in layout.features if moments.varies[own.column]]
        waiting = {
            own: at for at, own in enumerate(coding.numeric) if own in coding.imputed and own not in layout.crossed
        }
        numbers = np.array([waiting.get(own.variable, -1) for own in features], dtype=np.int64)
        if not (numbers >= 0).any():
            return None
        columns = np.array([own.column for own in features], dtype=np.int64)
        plain = np.flatnonzero(
            [own.variable in waiting and layout.parts[own.column][0][0] == own.variable for own in features]
        )
        own = moments.select(columns)
        scale = np.outer(*[np.sqrt(own.scatter.diagonal())] * 2)
        # The ridge is that of `design.imputation`.
        inverse = np.linalg.inv(own.scatter / scale + max(1 / own.weight, 1e-8) * np.eye(len(columns)))
        return cls(columns, numbers, plain, own.mean, np.asarray(inverse / scale))

    def filled(self, rows: Rows, layout: DesignLayout, fill: Fill | None) -> Rows:
        gaps = np.isnan(rows.numbers)[:, self.numbers] & (self.numbers >= 0)
        if not len(lacking := np.flatnonzero(gaps.any(axis=1))):
            return rows
        design, numbers = layout.design(rows[lacking]), rows.numbers.copy(order="F")
        departures = (fill.design(design) if fill else design)[:, self.columns] - self.mean
        patterns, pattern_of = np.unique(gaps[lacking], axis=0, return_inverse=True)
        for at, unknown in enumerate(patterns):
            alike, plain = np.flatnonzero(pattern_of.ravel() == at), self.plain[unknown[self.plain]]
            slopes = np.zeros((len(unknown), np.count_nonzero(~unknown)))
            slopes[unknown] = -np.linalg.solve(*(self.precision[np.ix_(unknown, part)] for part in (unknown, ~unknown)))
            values = self.mean[plain] + departures[np.ix_(alike, ~unknown)] @ slopes[plain].T
            numbers[np.ix_(lacking[alike], self.numbers[plain])] = values
        return replace(rows, numbers=numbers)
