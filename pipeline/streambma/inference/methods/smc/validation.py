"""Algorithm 4's comparison of the online particles with a batch sample, made by rule and not by eye."""

import math

import numpy as np

from streambma.inference.methods.smc.summaries import ParticleSummary
from streambma.results import Validation

_QUANTILES = np.array([0.1, 0.5, 0.9])
# At the median, a gap of 0.12 in probability is one of 0.3 standard deviations.
_LEAST_GAP = 0.12


def compare(
    online: ParticleSummary, batch: ParticleSummary, rows: int
) -> tuple[tuple[Validation, ...], tuple[str, ...]]:
    """Each monitored quantity's mean and sd in both samples, and the names of those on which the samples disagree.

    They disagree if the online weight below a batch quantile is off by more than Monte Carlo error explains.
    Quantiles serve where means would not: a variance component with few groups has no finite variance.
    """
    allowed = max(_LEAST_GAP, 5 / math.sqrt(len(online.probability)))
    table, disagreeing = [], []
    for (name, ours), theirs in zip(online.monitored().items(), batch.monitored().values(), strict=True):
        (mean, sd), (batch_mean, batch_sd) = map(float, online.moments(ours)), map(float, batch.moments(theirs))
        table.append(
            Validation(name=name, n=rows, online_mean=mean, online_sd=sd, batch_mean=batch_mean, batch_sd=batch_sd)
        )
        below = online.probability @ (ours[:, None] < np.quantile(theirs, _QUANTILES))
        if batch_sd > 0 and np.abs(below - _QUANTILES).max() > allowed:
            disagreeing.append(name)
    return tuple(table), tuple(disagreeing)
