"""Coefficients together with the levels that say which column each belongs to."""

from dataclasses import dataclass

from streambma.arrays import Floats
from streambma.data.coding import Levels


@dataclass(frozen=True)
class Estimate:
    """The model-averaged coefficients of the stored design after `count` rows."""

    count: int
    levels: Levels
    coefficients: Floats
