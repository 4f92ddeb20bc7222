"""Reversible jump under a g-prior, on pseudo-observations (Qian 2018, section 4.4 and algorithm 5).

A jump proposes a neighbouring model, and new slopes for it from their posterior given σ². It is
accepted on the ratio of likelihood × prior / proposal, with no marginal likelihood. The likelihood
is that of as many made-up rows as there are slopes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.inference.fit import Details
from streambma.inference.methods.nig.g_prior import GPrior
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.methods.nig.sampled import Chain, Sampled, Sampling, empty_chain
from streambma.inference.methods.nig.walks import model_columns, starting_models
from streambma.inference.search.find import prior_inclusion
from streambma.inference.search.mc3 import NO_TERM, flip
from streambma.inference.search.space import ModelSpace, list_members, log_prior
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky, solve_lower, solve_upper
from streambma.numerics.roots import square_root

# Jumps between two updates of σ².
_JUMPS_A_VARIANCE = 10


class _PseudoData(NamedTuple):
    """Pseudo-observations with the data's cross-products. `rows` has a row for each variable, the response last.

    `known` is σ² if that is fixed, and 0 if it is sampled.
    """

    rows: Floats
    gram: Floats
    linear: Floats
    freedom: float
    g: float
    known: float


class _Point(NamedTuple):
    """A model's slopes and their conditional mean. `misfit` is ‖y − Xθ‖² + ‖Xθ‖² / g."""

    columns: Ints
    slopes: Floats
    mean: Floats
    misfit: float
    log_weight: float


@dataclass(frozen=True)
class ReversibleJump:
    prior: GPrior
    sampling: Sampling

    def posterior(self, regression: Regression, random: np.random.Generator) -> Sampled:
        models, sampling = self.prior.models(regression), self.sampling
        regression = models.regression
        reduced = regression.reduced(standardise=True)
        products = np.block([[reduced.gram, reduced.linear[:, None]], [reduced.linear, 1.0]])
        g, known = models.evidence.parameter, models.evidence.known_variance / (reduced.unit**2 or 1.0)
        rows = np.ascontiguousarray(square_root(products).T)
        data = _PseudoData(rows, rows[:-1] @ rows[:-1].T, rows[:-1] @ rows[-1], reduced.freedom, g, known)
        exempt = len(regression.basis.columns) - len(reduced.linear)
        space = regression.space._replace(starts=reduced.starts, max_slopes=regression.space.max_slopes - exempt)
        starts = starting_models(regression, sampling.chains, random)
        chains = [empty_chain(sampling.draws, len(reduced.linear), len(start)) for start in starts]
        accepted = [
            _run(data, space, start, sampling.burn_in, chain, own)
            for start, chain, own in zip(starts, chains, random.spawn(sampling.chains), strict=True)
        ]
        details = Details(
            search="reversible-jump",
            diagnostics={"g": g, "acceptance": float(np.mean(accepted))},
            prior_inclusion=prior_inclusion(regression.space),
        )
        return Sampled.of(reduced, chains, details, models.single, random)


@compiled
def _propose(
    data: _PseudoData, space: ModelSpace, model: Flags, variance: float, random: np.random.Generator
) -> _Point:
    """Draw the model's slopes. Their weight is the log of likelihood × prior / proposal density."""
    columns, share = model_columns(space.starts, model), data.g / (1 + data.g)
    size, prior = len(columns), log_prior(space, model)[0]
    factor, mean, slopes = np.empty((size, size)), np.empty(size), np.empty(size)
    if prior == -math.inf:
        return _Point(columns, slopes, mean, 0.0, prior)
    for i in range(size):
        mean[i] = share * data.linear[columns[i]]
        for j in range(i + 1):
            factor[i, j] = data.gram[columns[i], columns[j]]
    cholesky(factor, size)
    for i in range(size):
        if not factor[i, i] ** 2 > ALIAS_TOLERANCE * data.gram[columns[i], columns[i]] > 0:
            return _Point(columns, slopes, mean, 0.0, -math.inf)
    solve_lower(factor, mean, size)
    surprise = 0.0
    for i in range(size):
        normal = random.standard_normal()
        slopes[i] = mean[i] + math.sqrt(share * variance) * normal
        surprise += normal**2
    solve_upper(factor, slopes, size)
    solve_upper(factor, mean, size)
    fitted = np.zeros(data.rows.shape[1])
    for i in range(size):
        for row in range(len(fitted)):
            fitted[row] += data.rows[columns[i], row] * slopes[i]
    misfit = 0.0
    for row in range(len(fitted)):
        misfit += (data.rows[-1, row] - fitted[row]) ** 2 + fitted[row] ** 2 / data.g
    # The prior's and the proposal's determinants differ by a factor of 1 + g a slope.
    weight = prior + (surprise - misfit / variance - size * math.log1p(data.g)) / 2
    return _Point(columns, slopes, mean, misfit, weight)


@compiled
def _run(
    data: _PseudoData, space: ModelSpace, model: Flags, burn_in: int, chain: Chain, random: np.random.Generator
) -> float:
    """Fill the chain, and return the share of jumps accepted. Half flip one term, and half swap two."""
    terms, draws = len(model), len(chain.variance)
    # Between two draws: many for each term while jumps are cheap, and two in a large space.
    jumps = max(min(15 * terms, 200), 2 * terms, 1)
    variance = data.known if data.known > 0 else 1 / data.freedom
    point = _propose(data, space, model, variance, random)
    order = np.empty(terms, dtype=np.int64)
    size, accepted = list_members(model, order), 0
    for draw in range(-burn_in, draws):
        for jump in range(jumps):
            if jump % _JUMPS_A_VARIANCE == 0:
                if data.known == 0:
                    shape = (data.freedom + len(point.columns)) / 2
                    variance = point.misfit / (2 * random.standard_gamma(shape))
                point = _propose(data, space, model, variance, random)
            drop, add = _neighbour(model, order, size, random)
            if max(drop, add) >= 0:
                flip(model, drop, add)
                proposed = _propose(data, space, model, variance, random)
                if math.log(random.random()) < proposed.log_weight - point.log_weight:
                    point, size, accepted = proposed, list_members(model, order), accepted + 1
                else:
                    flip(model, drop, add)
            if draw >= 0:
                for place in range(size):
                    chain.inclusion[order[place]] += 1
                for i in range(len(point.columns)):
                    chain.mean[point.columns[i]] += point.mean[i] / (draws * jumps)
        if draw >= 0:
            chain.variance[draw] = variance
            for term in range(terms):
                chain.models[draw, term] = model[term]
            for i in range(len(point.columns)):
                chain.slopes[draw, point.columns[i]] = point.slopes[i]
    for term in range(terms):
        chain.inclusion[term] /= draws * jumps
    return accepted / ((burn_in + draws) * jumps)


@compiled
def _neighbour(model: Flags, order: Ints, size: int, random: np.random.Generator) -> tuple[int, int]:
    """The term to drop and the term to add, by a symmetric proposal. `order` lists the model's `size` terms first."""
    terms = len(model)
    if terms and random.random() < 0.5:
        term = int(random.random() * terms)
        return (term, NO_TERM) if model[term] else (NO_TERM, term)
    if 0 < size < terms:
        return order[int(random.random() * size)], order[size + int(random.random() * (terms - size))]
    return NO_TERM, NO_TERM
