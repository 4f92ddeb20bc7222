"""Cluster-robust variances in bounded memory.

Clusters are hashed into a fixed number of buckets. Buckets of whole clusters are independent, as clusters are, so the
jackknife needs only each bucket's quadratic log-likelihood.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import compiled
from streambma.numerics.quadratic import Quadratic

BUCKETS = 512
# Without one cluster, at least this share of the information must remain in every direction.
_LEAST_LEFT = 0.01
# The share of a sum that may be left by rounding alone when its terms cancel.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Buckets:
    """A quadratic log-likelihood for each cluster, or for each bucket of clusters once they are `pooled`.

    A cluster's key is a hash between 0 and 1. Clusters are pooled when there are more than `BUCKETS` of them.
    """

    keys: Floats
    quadratics: Quadratic
    pooled: bool

    @classmethod
    def of(cls, keys: Floats, design: Floats, feeds: Ints, score: Floats, curvature: Floats, at: Floats) -> "Buckets":
        """Sum rows by cluster. `score` and `curvature` are their derivatives at the linear predictors `at`."""
        distinct, bucket, pooled = _bucketed(keys, pooled=False)
        pull = score + np.einsum("ijn,jn->in", curvature, at)
        design, pull, curvature = (np.moveaxis(part, -1, 0).copy() for part in (design, pull, curvature))
        precision, linear = np.zeros((len(distinct), len(feeds), len(feeds))), np.zeros((len(distinct), len(feeds)))
        _add_rows(bucket, feeds, design, pull, curvature, precision, linear)
        return cls(distinct, Quadratic(precision, linear), pooled)

    def __add__(self, other: "Buckets") -> "Buckets":
        keys, bucket, pooled = _bucketed(np.append(self.keys, other.keys), pooled=self.pooled or other.pooled)
        size = self.quadratics.linear.shape[1]
        total = Quadratic(np.zeros((len(keys), size, size)), np.zeros((len(keys), size)))
        for side, places in zip((self, other), np.split(bucket, [len(self.keys)]), strict=True):
            for place, precision in zip(places.tolist(), side.quadratics.precision, strict=True):
                total.precision[place] += precision
            np.add.at(total.linear, places, side.quadratics.linear)
        # A cluster whose rows have all been withdrawn is no longer one of the independent units.
        sizes = np.abs(np.concatenate([side.quadratics.precision[:, 0, 0] for side in (self, other)]))
        if (emptied := np.abs(total.precision[:, 0, 0]) < _ROUNDING * np.bincount(bucket, sizes, len(keys))).any():
            keys, total = keys[~emptied], Quadratic(total.precision[~emptied], total.linear[~emptied])
        return Buckets(keys, total, pooled)

    def holding(self, quadratics: Quadratic) -> "Buckets":
        return replace(self, quadratics=quadratics)


def _bucketed(keys: Floats, *, pooled: bool) -> tuple[Floats, Ints, bool]:
    if pooled := pooled or len(np.unique(keys)) > BUCKETS:
        keys = np.floor(keys * BUCKETS) / BUCKETS
    distinct, bucket = np.unique(keys, return_inverse=True)
    return distinct, bucket, pooled


@compiled
def _add_rows(
    bucket: Ints, feeds: Ints, design: Floats, pull: Floats, curvature: Floats, precision: Floats, linear: Floats
) -> None:
    for row in range(len(bucket)):
        for i in range(len(feeds)):
            value = design[row, i]
            if value:
                linear[bucket[row], i] += value * pull[row, feeds[i]]
                target, bends = precision[bucket[row], i], curvature[row, feeds[i]]
                for j in range(len(feeds)):
                    target[j] += value * design[row, j] * bends[feeds[j]]


class Sandwich(NamedTuple):
    """The sandwich covariance H⁻¹BH⁻¹ of an estimate, where H is the `information` and B the scores' `spread`.

    `precision` is that covariance's inverse, for Wald tests. `support` is each coefficient's effective number of
    clusters.
    """

    information: Floats
    spread: Floats
    precision: Floats
    support: Floats

    @classmethod
    def of(cls, buckets: Quadratic, mode: Floats, prior: Floats, dispersion: float) -> "Sandwich":
        """Estimate B by the one-step jackknife, since the plain sandwich is too small with few clusters.

        `prior` is the precision that each coefficient's prior adds. `dispersion` is what it would be for independent
        rows.
        """
        count, size = buckets.linear.shape
        values, vectors = np.linalg.eigh(buckets.precision.sum(axis=0) + np.diag(prior))
        values = np.maximum(values, 1e-13 * values[-1])
        root, whiten = vectors * np.sqrt(values), vectors / np.sqrt(values)
        shares, left = whiten.T @ buckets.precision @ whiten, np.eye(size)
        left = left - shares
        for bucket in np.flatnonzero(np.square(shares).sum(axis=(1, 2)) > (1 - _LEAST_LEFT) ** 2):
            kept, along = np.linalg.eigh(left[bucket])
            left[bucket] = along * np.maximum(kept, _LEAST_LEFT) @ along.T
        steps = np.linalg.solve(left, ((buckets.linear - buckets.precision @ mode) @ whiten)[..., None])[..., 0]
        effects, along = np.linalg.eigh(
            (count - 1) / count * steps.T @ steps + dispersion * (whiten.T * prior) @ whiten
        )
        effects = np.maximum(effects, dispersion * (1.0 if count < 3 else 1e-6) + 1e-200)
        # With few clusters for its size, a covariance's smallest eigenvalues come out far too small.
        least = min(size / count, 1.0) * np.median(effects[-max(count - 1, 1) :])
        informed = np.einsum("gij,ij->gi", whiten @ shares, whiten)
        support = informed.sum(axis=0) ** 2 / np.maximum(np.square(informed).sum(axis=0), 1e-300)
        along = root @ along
        return cls(root @ root.T, along * effects @ along.T, along / np.maximum(effects, least) @ along.T, support)
