"""Stochastic search variable selection: θⱼ is N(0, σ²D) if its term is in, and else N(0, σ²d).

Qian's algorithm 3 draws the indicators given θ, and all but stops when the spike is narrow. The
same posterior is sampled here with θ and σ² integrated out. Every θⱼ is a spike, N(0, σ²d), plus
an extra N(0, σ²(D − d)) if its term is in. Taking the spikes into the noise leaves an ordinary
selection problem in the extras, on which MC3's tableau works.
"""

import math
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.ensemble import SingleModel
from streambma.inference.evidence.criterion import GAUSSIAN_BIC, PERFECT_FIT, Criterion
from streambma.inference.fit import Details
from streambma.inference.methods.nig.conjugate import under_normal_prior
from streambma.inference.methods.nig.regression import Reduced, Regression
from streambma.inference.methods.nig.sampled import Chain, Sampled, Sampling, empty_chain, normal_draws
from streambma.inference.methods.nig.walks import model_columns, starting_models
from streambma.inference.search.find import prior_inclusion
from streambma.inference.search.mc3 import NO_TERM, score_move
from streambma.inference.search.space import ModelSpace, log_weight
from streambma.inference.search.tableau import Tableau, entry, gain, move, restart
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky


@dataclass(frozen=True)
class Ssvs:
    """A spike-and-slab prior. `slab` and `spike` are the variances D and d.

    By default the spike's sd is a tenth of a lone slope's standard error, for a slab of 1.
    """

    slab: float
    spike: float | None
    standardise: bool
    variance_prior: tuple[float, float]
    sampling: Sampling

    def posterior(self, regression: Regression, random: np.random.Generator) -> Sampled:
        reduced, sampling = regression.reduced(self.standardise, self.variance_prior), self.sampling
        spike = self.slab / (100 * max(regression.size, 1.0)) if self.spike is None else self.spike
        # The prior is proper, so a model may have more slopes than there are rows.
        space = regression.space._replace(max_slopes=len(regression.basis.columns))
        values, vectors = np.linalg.eigh(reduced.gram)
        damped = vectors / (1 + spike * np.maximum(values, 0.0)) @ vectors.T
        spike_covariance = spike * damped
        bordered, scale, walked, evidence = _in_extras(reduced, damped, spike, self.slab - spike, space)

        def with_spikes(extras: Floats) -> Floats:
            return np.asarray(extras / scale + (reduced.linear - extras / scale @ reduced.gram) @ spike_covariance)

        def single(model: Flags) -> SingleModel:
            return under_normal_prior(reduced, np.repeat(np.where(model, self.slab, spike), np.diff(reduced.starts)))

        chains = []
        starts = starting_models(regression, sampling.chains, random)
        for start, own in zip(starts, random.spawn(sampling.chains), strict=True):
            chain = empty_chain(sampling.draws, len(scale), len(start))
            _gibbs(Tableau.of(bordered, walked.starts), walked, evidence, start, sampling.burn_in, chain, own)
            noise = np.sqrt(chain.variance)[:, None] * normal_draws(spike_covariance, sampling.draws, own)
            chains.append(chain._replace(slopes=with_spikes(chain.slopes) + noise, mean=with_spikes(chain.mean)))
        details = Details(search="ssvs", diagnostics={"spike": spike}, prior_inclusion=prior_inclusion(space))
        return Sampled.of(reduced, chains, details, single, random)


def _in_extras(
    reduced: Reduced, damped: Floats, spike: float, extra: float, space: ModelSpace
) -> tuple[Floats, Floats, ModelSpace, Criterion]:
    """Set up the selection problem in the extra components of the slopes.

    Returns their bordered matrix, scaled to a unit diagonal; that scale; and a model space and criterion that give each
    model's log weight but for −½ log det. `damped` is (I + dA)⁻¹.
    """
    linear, gram = damped @ reduced.linear, damped @ reduced.gram
    precision = (gram + gram.T) / 2 + np.eye(len(linear)) / extra
    scale = np.sqrt(np.diag(precision))
    bordered = np.zeros((len(scale) + 1, len(scale) + 1))
    bordered[:-1, :-1] = precision / np.outer(scale, scale)
    bordered[-1, :-1] = bordered[:-1, -1] = linear / scale
    # BIC's fit is the right one. Its penalty on each slope is exchanged for the prior's normalising constant.
    exchange = np.append(0.0, np.cumsum(np.log(reduced.freedom / extra) / 2 - np.log(scale)))
    walked = space._replace(
        starts=reduced.starts, term_log_odds=space.term_log_odds + np.diff(exchange[reduced.starts])
    )
    total = max(1 - spike * float(linear @ reduced.linear), PERFECT_FIT)
    return bordered, scale, walked, Criterion(GAUSSIAN_BIC, reduced.freedom, total)


@compiled
def _gibbs(
    tableau: Tableau,
    space: ModelSpace,
    evidence: Criterion,
    start: Flags,
    burn_in: int,
    chain: Chain,
    random: np.random.Generator,
) -> None:
    """Before each draw, update every indicator given the others, and offer each term a swap with another."""
    model, terms, draws = tableau.model, len(start), len(chain.variance)
    restart(tableau, start)
    for draw in range(-burn_in, draws):
        current = log_weight(space, evidence, model, gain(tableau))
        for step in range(2 * terms):
            term = step // 2
            other = int(random.random() * terms) if step % 2 else NO_TERM
            if other >= 0 and model[other] == model[term]:
                continue
            drop, add = (term, other) if model[term] else (other, term)
            score = score_move(tableau, space, evidence, drop, add)
            chance = 0.0
            if score > -math.inf:
                chance = 1 / (1 + math.exp(current - score + _log_pivots(tableau.block, space.starts, drop, add) / 2))
            if draw >= 0 and other < 0:
                chain.inclusion[term] += 1 - chance if model[term] else chance
            if random.random() < chance:
                move(tableau, drop, add)
                current = score
        if draw >= 0:
            _draw_extras(tableau, evidence, chain, draw, random)
    for term in range(terms):
        chain.inclusion[term] /= draws


@compiled
def _log_pivots(block: Floats, starts: Ints, drop: int, add: int) -> float:
    """The change in the model's log-determinant under the move that was last scored."""
    size = 0
    for term in (drop, add):
        size += starts[term + 1] - starts[term] if term >= 0 else 0
    total = 0.0
    for pivot in range(size):
        total += math.log(abs(block[pivot, pivot]))
    return total


@compiled
def _draw_extras(tableau: Tableau, evidence: Criterion, chain: Chain, draw: int, random: np.random.Generator) -> None:
    model, columns = tableau.model, model_columns(tableau.starts, tableau.model)
    size = len(columns)
    factor, noise = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            factor[i, j] = -entry(tableau, columns[i], columns[j])
    cholesky(factor, size)
    residual = max(evidence.total - gain(tableau), PERFECT_FIT * evidence.total)
    chain.variance[draw] = residual / (2 * random.standard_gamma(evidence.rows / 2))
    for i in range(size):
        noise[i] = math.sqrt(chain.variance[draw]) * random.standard_normal()
        value = tableau.rows[-1, columns[i]]
        chain.mean[columns[i]] += value / len(chain.variance)
        for j in range(i + 1):
            value += factor[i, j] * noise[j]
        chain.slopes[draw, columns[i]] = value
    for term in range(len(model)):
        chain.models[draw, term] = model[term]
