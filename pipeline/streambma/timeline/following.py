"""The coefficients as they are now, with no half-life to choose.

The candidates are no forgetting, a grid of memories, and two readings of the changes that were found: as steps, and as
signs of a trend. Each predicts every span from the spans before it, and is weighted by how well it has done so, lately
above all.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from streambma.arrays import Floats
from streambma.timeline.changes import ChangeSearch
from streambma.timeline.dependence import long_run

# Each memory is half as long as the one before it.
_MOST_MEMORIES = 12
# The shortest holds at least so many independent rows for each coefficient.
_LEAST_ROWS = 4.0
# The score of a span counts this much less than that of the next.
_DISCOUNT = 0.95
# The prior odds on no forgetting, against all the memories together.
_STEADY_ODDS = 4.0
# A trend's slope is renewed over about these shares of the feed.
_TREND_MEMORIES = np.array([np.inf, 1 / 4, 1 / 8, 1 / 16])


class Present(NamedTuple):
    """The average of the candidates, in working coefficients.

    `size` is the weight of the rows that it remembers, and `steady` the probability of no forgetting. `shares` has each
    span's part in the estimate of a coefficient that changed after it.
    """

    mode: Floats
    covariance: Floats
    dispersion: float
    size: float
    shares: Floats
    steady: float


def present(search: ChangeSearch, rows_as_one: float) -> Present:
    """If rows depend on one another, it takes `rows_as_one` to say as much as one independent row, and else 1."""
    history, model, rows = search.history, search.model, search.history.sums.rows
    # Each span as [A, g], for its information A and its score g at the estimate from all the spans.
    spans = np.concatenate([history.information, history.scores(history.estimate)[..., None]], axis=2)
    # A prior worth one row holds a coefficient at that estimate while the remembered rows say nothing of it.
    prior = np.pad(history.total / rows.sum() + np.diag(history.ridge), ((0, 0), (0, 1)))
    kept = _weights(rows, _LEAST_ROWS * history.size * rows_as_one)
    known, kept = np.tensordot(kept, spans, 1) + prior, kept[:, -1]
    log_prior = np.append(0.0, np.full(len(kept) - 1, -math.log(_STEADY_ODDS * max(len(kept) - 1, 1))))
    forgetful = slice(len(kept))
    if model.steps:
        known = np.concatenate([known, _trending(search, spans, prior), _stepped(search, spans, prior)[None]])
        log_prior = np.concatenate([log_prior, np.full(len(_TREND_MEMORIES), -math.log(len(_TREND_MEMORIES))), [0.0]])
        kept = np.vstack([kept, np.ones((len(known) - len(kept), len(rows)))])
    modes = np.linalg.solve(known[..., :-1], known[..., -1:])[..., 0]
    chance = special.softmax(_scores(search, spans, modes) + log_prior)
    modes, dispersion = modes[:, -1] + history.estimate, model.noise.dispersion
    mode, within = chance @ modes, np.tensordot(chance, np.linalg.inv(known[:, -1, :, :-1]), 1)
    covariance = dispersion * within + (chance * (modes - mode).T) @ (modes - mode)
    weights = kept * history.sums.weight
    sizes = weights.sum(axis=1)
    shares = (chance / sizes)[forgetful] @ weights[forgetful]
    return Present(mode, covariance, dispersion, float(1 / (chance @ (1 / sizes))), shares, float(chance[0]))


def _weights(rows: Floats, least: float) -> Floats:
    """For no forgetting and then each memory: the weight of every span, as it stood after each span.

    The coefficients are taken to wander as a random walk, so that a memory means the same however long the spans are.
    """
    shortest = max(least, float(np.median(rows[-5:])) / 2)
    halvings = np.arange(2, min(math.log2(rows.sum() / shortest), 2 + _MOST_MEMORIES))
    memories = np.append(np.inf, rows.sum() / 2.0**halvings)
    carried, held = np.ones((len(memories), len(rows))), np.full(len(memories), rows[0])
    for span in range(1, len(rows)):
        carried[:, span] = 1 / (1 + held * (rows[span - 1] + rows[span]) / 2 / memories**2)
        held = held * carried[:, span] + rows[span]
    logs = np.log(carried).cumsum(axis=1)
    return np.asarray(np.tril(np.exp(np.minimum(logs[:, :, None] - logs[:, None, :], 0.0))))


def _stepped(search: ChangeSearch, spans: Floats, prior: Floats) -> Floats:
    """What is known after each span, if a coefficient is all but forgotten where it changes."""
    after, known = np.empty_like(spans), prior
    for span in range(len(spans)):
        for changed in (step.coefficient for step in search.model.steps if step.span == span):
            row = known[changed]
            known = known - np.outer(row[:-1], row) / (row[changed] + prior[changed, changed])
        after[span] = known = known + spans[span]
    return after


def _trending(search: ChangeSearch, spans: Floats, prior: Floats) -> Floats:
    """For each memory: what is known after each span about the next one, or after the last about the present.

    This is a Kalman filter. The coefficients that changed have a local linear trend, and the others are constant. Its
    state is the coefficients and then those trends' slopes, with time measured as a share of all the rows.
    """
    history, size, moving = search.history, len(prior), np.unique([step.coefficient for step in search.model.steps])
    shares, slopes = history.sums.rows / history.sums.rows.sum(), size + np.arange(len(moving))
    renewal = 1 / np.outer(_TREND_MEMORIES**4, history.total.diagonal()[moving])
    start = linalg.block_diag(prior[:, :-1], np.diag(prior[moving, moving]))
    covariance = np.tile(np.linalg.inv(start), (len(renewal), 1, 1))
    mean, forward = np.zeros((len(renewal), len(start), 1)), np.eye(len(start))
    means, covariances = [], []
    for span, ahead in zip(spans, (shares + np.append(shares[1:], 0.0)) / 2, strict=True):
        information, score = span[:, :-1], span[:, -1:]
        gain = np.linalg.solve(np.eye(size) + covariance[:, :size, :size] @ information, covariance[:, :size]).mT
        mean = mean + gain @ (score - information @ mean[:, :size])
        covariance = covariance - gain @ information @ covariance[:, :size]
        covariance[:, slopes, slopes] += ahead * renewal
        forward[moving, slopes] = ahead
        mean, covariance = forward @ mean, forward @ covariance @ forward.T
        means.append(mean[:, :size])
        covariances.append(covariance[:, :size, :size])
    precision = np.linalg.inv(np.stack(covariances, axis=1))
    return np.concatenate([precision, precision @ np.stack(means, axis=1)], axis=-1)


def _scores(search: ChangeSearch, spans: Floats, modes: Floats) -> Floats:
    """Each candidate's log-likelihood of the spans, each at the mode after the one before it.

    The fit with changes is the last. In the span where a coefficient changes it may fit that coefficient, and pays for
    it.
    """
    history, steps, noise = search.history, search.model.steps, search.model.noise
    rows, predicted, costs = history.sums.rows, modes[:, :-1].copy(), np.zeros((len(modes), len(history) - 1))
    for place, step in enumerate(steps):
        predicted[-1, step.span - 1, step.coefficient] = modes[-1, step.span, step.coefficient]
        costs[-1, step.span - 1] += search.penalty(step, steps[:place]) / 2
    gains = np.vecdot(predicted, spans[1:, :, -1] - (spans[1:, :, :-1] @ predicted[..., None])[..., 0] / 2)
    variance = np.maximum(long_run(noise.scores, history.diagonal, 1).plain, noise.robust)[search.coefficients].mean()
    # A long span is predicted from further back than the next window will be, so it counts no more than a usual one.
    weight = np.minimum(np.median(rows) / rows, 1.0) * _DISCOUNT ** np.arange(len(rows))[::-1]
    return np.asarray((gains / variance - costs) @ weight[1:])
