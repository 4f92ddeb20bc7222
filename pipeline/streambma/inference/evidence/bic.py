"""Schwarz's criterion."""

import math
from dataclasses import dataclass

from streambma.arrays import Floats
from streambma.inference.evidence.base import Evidence, Maxima


@dataclass(frozen=True)
class Bic(Evidence):
    clustered: bool = False

    def log_evidence(self, models: Maxima, size: float) -> Floats:
        return models.value - (models.slopes + 1) * math.log(max(size, 1.0)) / 2
