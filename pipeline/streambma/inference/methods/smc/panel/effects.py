"""The posterior of some groups' effects, worked out from their rows when it is needed."""

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.likelihood import PanelLikelihood
from streambma.inference.methods.smc.state import SmcState


class GroupEffects:
    """At one point of the parameters. Each of some rows belongs to one of `groups`, and has `values` for its effects.

    `nodes` are what the effects add to each row's predictor, as (row, node), with their `probability`.
    """

    def __init__(self, design: PanelDesign, state: SmcState, point: Floats, groups: Ints, values: Floats) -> None:
        distinct, place = np.unique(groups, return_inverse=True)
        integrals = PanelLikelihood(design, state, distinct).integrals(point)
        parts = zip(*((each.nodes, each.probability, each.sensitivity()) for each in integrals), strict=True)
        nodes, probability, sensitivity = (np.concatenate(part)[place] for part in parts)
        self.nodes: Floats = np.einsum("nkq,nq->nk", nodes, values @ design.parameters(point).root)
        self.probability: Floats = probability
        self._sensitivity = np.einsum("nqp,nq->pn", sensitivity, values)
        self.mean = self.average(self.nodes)
        self.departure: Floats = self.nodes - self.mean[:, None]
        self.variance = self.average(self.departure**2)

    def average(self, at_nodes: Floats) -> Floats:
        return np.asarray(np.vecdot(at_nodes, self.probability))

    def draws(self, moves: Floats, noise: Floats) -> Floats:
        """As (draw, row), for these `moves` of the coefficients from the point, and a standard normal number each.

        The noise is given the posterior's variance, and its skewness by Cornish and Fisher's expansion.
        """
        skew = self.average(self.departure**3) / np.maximum(self.variance, 1e-100) ** 1.5 / 6
        shaped = (noise[:, None] + np.outer(noise**2 - 1, skew)) / np.sqrt(1 + 2 * skew**2)
        return np.asarray(self.mean + moves @ self._sensitivity + np.sqrt(self.variance) * shaped)
