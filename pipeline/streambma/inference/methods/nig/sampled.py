"""A posterior known through a sampler's draws."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.ensemble import SingleModel
from streambma.inference.fit import Choice, Details, RankedModel
from streambma.inference.methods.nig.mixing import with_mixing
from streambma.inference.methods.nig.regression import Reduced
from streambma.inference.predictive import COMPONENTS, CoefficientMixture, Covariances, Predictive
from streambma.inference.window import Window
from streambma.numerics.quantiles import Mixture


class Chain(NamedTuple):
    """A chain's draws in a `Reduced` problem. `penalty` is the lasso's.

    `mean` and `inclusion` average conditional expectations, so they are less noisy than the draws.
    """

    slopes: Floats
    variance: Floats
    models: Flags
    penalty: Floats
    mean: Floats
    inclusion: Floats


def empty_chain(draws: int, slopes: int, terms: int) -> Chain:
    models = np.ones((draws, terms), dtype=np.bool_)
    return Chain(np.zeros((draws, slopes)), np.zeros(draws), models, np.zeros(draws), np.zeros(slopes), np.zeros(terms))


@dataclass(frozen=True)
class Sampling:
    chains: int
    draws: int

    @property
    def burn_in(self) -> int:
        return max(self.draws // 4, 100)


@dataclass(frozen=True)
class Sampled:
    """A posterior as draws, one row for each. `single` fits any one model, and is None if the prior selects nothing."""

    basis: Basis
    details: Details
    working: Floats
    variance: Floats
    models: Flags
    mean: Floats
    inclusion: Floats
    single: Callable[[Flags], SingleModel] | None

    @classmethod
    def of(
        cls,
        reduced: Reduced,
        chains: list[Chain],
        details: Details,
        single: Callable[[Flags], SingleModel] | None,
        random: np.random.Generator,
    ) -> "Sampled":
        """Draw the flat-prior coefficients, which the sampler had integrated out, and judge the mixing."""
        regression, drawn = reduced.regression, Chain(*map(np.array, zip(*chains, strict=True)))
        basis, flat = regression.basis, regression.flat
        sigma, working = reduced.unit * np.sqrt(drawn.variance), reduced.working(drawn.slopes)
        noise = normal_draws(regression.base_covariance[np.ix_(flat, flat)], sigma.size, random)
        working[..., flat] += sigma[..., None] * noise.reshape(*sigma.shape, -1)
        others = {"sigma": sigma, **details.other_draws} | ({"included": drawn.models.astype(float)} if single else {})
        details = replace(details, coefficient_draws=basis.raw(working), other_draws=others)
        return cls(
            basis,
            with_mixing(details, np.dstack([working, *others.values()])),
            working.reshape(sigma.size, -1),
            sigma.ravel() ** 2,
            np.concatenate(drawn.models),
            reduced.working(drawn.mean.mean(axis=0)),
            np.clip(drawn.inclusion.mean(axis=0), 0, 1),
            single,
        )

    def inclusion_probability(self) -> Floats:
        return self.inclusion

    def top_models(self, count: int) -> list[RankedModel]:
        visits = Counter(model.tobytes() for model in self.models).most_common(count)
        return [RankedModel(np.frombuffer(model, np.bool_), times / len(self.models)) for model, times in visits]

    def average(self) -> tuple[Floats, Floats]:
        mean = self.basis.raw(self.mean)
        return mean, np.sqrt(np.mean((self.basis.raw(self.working) - mean) ** 2, axis=0))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = np.quantile(self.basis.raw(self.working), [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower + 0.0, upper + 0.0

    def stored_coefficients(self, width: int) -> Floats:
        return self.basis.stored(self.basis.raw(self.mean), width)

    def predictor(self, rows: Window, choice: Choice, components: int, *, spread: bool) -> Mixture:
        return self._coefficients(choice, components, spread).predictor(self.basis, rows)

    def predictive(self, choice: Choice, *, spread: bool) -> Predictive:
        centres = self._coefficients(choice, COMPONENTS, False)
        return Predictive(centres, self._coefficients(choice, COMPONENTS, True) if spread else None)

    def _coefficients(self, choice: Choice, components: int, spread: bool) -> CoefficientMixture:
        if self.single and choice != "average":
            one = self.single(self.inclusion >= 0.5 if choice == "median" else self.top_models(1)[0].terms)
            freedom = None if one.freedom is None else np.array([one.freedom])
            covariances = Covariances.of([one.covariance])
            return CoefficientMixture(np.ones(1), one.mode[None], np.array([one.dispersion]), freedom, covariances)
        # An interval's ends need more points than a mean does.
        kept = self._evenly_spaced(components * (4 if spread else 1))
        # Thinning must not move the mean.
        points = self.working[kept] + self.mean - self.working[kept].mean(axis=0)
        return CoefficientMixture(np.full(len(kept), 1 / len(kept)), points, self.variance[kept])

    def _evenly_spaced(self, count: int) -> Ints:
        total = len(self.working)
        return np.arange(min(count, total)) * total // min(count, total)


def normal_draws(covariance: Floats, count: int, random: np.random.Generator) -> Floats:
    """Draws from a normal with mean 0. The covariance may be singular, and its scales may be far apart."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # Unlike the eigenvectors, the symmetric root does not jump with rounding, so equal posteriors give equal draws.
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.asarray(random.standard_normal((count, len(spread))) @ root * spread)
