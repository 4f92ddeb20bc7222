"""Shrink a model's maximum-likelihood fit to its posterior under a g-prior."""

from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats
from streambma.inference.basis import Basis
from streambma.inference.ensemble import Members, SingleModel


class Shrinkage(NamedTuple):
    """Each model moves from the fit without slopes to its own by a factor with this mean and variance.

    `information` has the leading coefficients' rows of the precision, at dispersion 1.
    """

    mean: Floats
    variance: Floats
    information: Floats

    def members(self, members: Members, basis: Basis) -> Members:
        step, share, base = self._step(members.mode), self.mean[:, None], np.zeros(members.mode.shape[1])
        mode, origins = members.mode - (1 - share) * step, basis.origins
        base[: len(origins)] = np.vecdot(origins @ self._base_covariance(), origins)
        step[:, : len(origins)] = step @ origins.T
        variance = share * members.variance + (1 - share) * np.outer(members.dispersion, base)
        return members._replace(mode=mode, variance=variance + self.variance[:, None] * step**2)

    def single(self, single: SingleModel) -> SingleModel:
        step, share = self._step(single.mode[None])[0], self.mean[0]
        covariance = share * single.covariance + (1 - share) * single.dispersion * self._base_covariance()
        covariance += self.variance[0] * np.outer(step, step)
        return single._replace(mode=single.mode - (1 - share) * step, covariance=covariance)

    def _base_covariance(self) -> Floats:
        leading, size = self.information.shape
        return np.pad(np.linalg.inv(self.information[:, :leading]), (0, size - leading))

    def _step(self, modes: Floats) -> Floats:
        leading = len(self.information)
        pull = np.linalg.solve(self.information[:, :leading], self.information[:, leading:])
        return np.hstack([-modes[:, leading:] @ pull.T, modes[:, leading:]])
