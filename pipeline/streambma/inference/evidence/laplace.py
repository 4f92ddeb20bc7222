"""Laplace's approximation, under a normal prior on each working slope."""

import math
from dataclasses import dataclass

from streambma.arrays import Floats
from streambma.inference.evidence.base import Evidence, Maxima


@dataclass(frozen=True)
class Laplace(Evidence):
    slope_sd: float = 2.5

    def log_evidence(self, models: Maxima, size: float) -> Floats:
        return models.value - models.slopes * math.log(self.slope_sd) - models.log_det / 2
