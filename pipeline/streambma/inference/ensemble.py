"""The posterior over models, and the averages taken over it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.families import IDENTITY, mean_response
from streambma.inference.window import Window

# Intervals and predictions use this many leading models, and as many again to stand for the rest.
_LEADING = 256


@dataclass(frozen=True)
class Ensemble:
    """Models over the basis's terms, most probable first, and each one's coefficients on the data's scale.

    Column 0 of `mean` and `variance` is the intercept, and the rest follow `basis.columns`. Within
    a model a coefficient is Student-t with squared scale `variance`, or normal if `freedom` is None.
    `separated` lists the stored columns that were given a prior because they separate the outcomes.
    """

    basis: Basis
    models: Flags
    probability: Floats
    mean: Floats
    variance: Floats
    freedom: Floats | None = None
    separated: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def from_working_scale(
        cls, basis: Basis, models: Flags, probability: Floats, mode: Floats, variance: Floats
    ) -> "Ensemble":
        """From modes and variances as `Fits` holds them."""
        unit = np.append(1.0, basis.unit)
        mean = mode / unit
        mean[:, 0] = mode @ basis.origin
        order = np.argsort(-probability, kind="stable")
        return cls(basis, models[order], probability[order], mean[order], variance[order] / unit**2)

    def inclusion_probability(self) -> Floats:
        """One for each of the basis's terms."""
        return np.asarray(np.clip(self.probability @ self.models, 0.0, 1.0))

    def average(self) -> tuple[Floats, Floats]:
        """Each coefficient's model-averaged mean and standard deviation."""
        mean = self.probability @ self.mean
        return mean, np.sqrt(self.probability @ (self.variance + (self.mean - mean) ** 2))

    def stored_coefficients(self, width: int) -> Floats:
        """The averaged intercept, then a slope for each of the `width` stored columns."""
        coefficients = np.zeros(width + 1)
        coefficients[np.append(0, self.basis.columns + 1)] = self.probability @ self.mean
        return coefficients

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Equal-tailed bounds of each coefficient's mixture, its spike at zero included."""
        few = self._thinned()
        tail = (1 - level) / 2
        # Adding 0.0 turns a bound of -0.0 into 0.0.
        bounds: Floats = (
            np.array([few._lower_quantile(few.mean, tail), -few._lower_quantile(-few.mean, tail)]) + 0.0
        )
        return bounds[0], bounds[1]

    def predict(self, family: int, rows: Window) -> Floats:
        """Each row's mean response, averaged over the models."""
        if family == IDENTITY:
            return rows.predictor(self.stored_coefficients(rows.design.shape[1]))
        few = self._thinned()
        result = np.empty(len(rows))
        for start in range(0, len(rows), 4096):
            block = slice(start, start + 4096)
            predictor = rows.design[block][:, self.basis.columns] @ few.mean[:, 1:].T + few.mean[:, 0]
            result[block] = mean_response(family, predictor + rows.offset[block, None]) @ few.probability
        return result

    def _thinned(self) -> "Ensemble":
        if len(self.models) <= 2 * _LEADING:
            return self
        tail = np.cumsum(self.probability[_LEADING:])
        picks = np.searchsorted(tail, (np.arange(_LEADING) + 0.5) / _LEADING * tail[-1])
        kept = np.append(np.arange(_LEADING), _LEADING + picks)
        return replace(
            self,
            models=self.models[kept],
            probability=np.append(self.probability[:_LEADING], np.full(_LEADING, tail[-1] / _LEADING)),
            mean=self.mean[kept],
            variance=self.variance[kept],
            freedom=None if self.freedom is None else self.freedom[kept],
        )

    def _lower_quantile(self, location: Floats, tail: float) -> Floats:
        """Solve Σ pₘ Fₘ(q) = tail for each coefficient, by Newton steps on the probit scale in a bracket."""
        width = location.shape[1]
        model, column = np.nonzero(self.variance > 0)
        weight, centre = self.probability[model], location[model, column]
        scale = np.sqrt(self.variance[model, column])
        freedom = None if self.freedom is None else self.freedom[model]

        def slab(point: Floats) -> tuple[Floats, Floats]:
            z = np.clip((point[column] - centre) / scale, -1e10, 1e10)
            below = ndtr(z) if freedom is None else stdtr(freedom, z)
            # The t density's constant is approximate, which only shortens the steps a little.
            shape = -(z**2) / 2 if freedom is None else -(freedom + 1) / 2 * np.log1p(z**2 / freedom)
            density = np.exp(shape) / (scale * np.sqrt(2 * np.pi))
            return np.bincount(column, weight * below, width), np.bincount(column, weight * density, width)

        mass = np.bincount(column, weight, width)
        negative = slab(np.zeros(width))[0]
        target = np.where(negative >= tail, tail, tail - (1 - mass))
        in_spike = (negative < tail) & (target <= negative)
        mass = np.maximum(mass, 1e-300)
        share = np.where(in_spike, 0.5, target / mass)
        # A mixture's quantile lies between those of its components.
        own = centre + scale * (
            ndtri(share[column]) if freedom is None else _t_quantiles(freedom, share, column)
        )
        low, high = np.full(width, 1e300), np.full(width, -1e300)
        np.minimum.at(low, column, own)
        np.maximum.at(high, column, own)
        point = np.bincount(column, weight * own, width) / mass
        for _ in range(100):
            below, density = slab(point)
            reached = np.clip(below / mass, 1e-100, 1 - 1e-16)
            done = in_spike | (np.abs(reached - share) < 1e-8)
            if done.all():
                break
            low, high = np.where(reached < share, point, low), np.where(reached < share, high, point)
            z = ndtri(reached)
            rate = np.maximum(density / mass * np.sqrt(2 * np.pi) * np.exp(z**2 / 2), 1e-200)
            newton = point + (ndtri(share) - z) / rate
            point = np.where(
                done, point, np.where((newton > low) & (newton < high), newton, (low + high) / 2)
            )
        # With no slab at all the coefficient is known exactly: the intercept of a constant response.
        return np.where(in_spike, np.where(mass > 1e-300, 0.0, self.probability @ location), point)


def _t_quantiles(freedom: Floats, share: Floats, column: Ints) -> Floats:
    distinct, index = np.unique(freedom, return_inverse=True)
    return np.asarray(stdtrit(distinct[:, None], share)[index, column])
