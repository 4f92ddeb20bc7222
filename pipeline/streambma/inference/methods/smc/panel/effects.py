"""The posterior of some groups' effects, worked out from their rows when it is needed."""

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.likelihood import PanelLikelihood
from streambma.inference.methods.smc.state import SmcState


class GroupEffects:
    """The posterior, given the parameters at `point`, of what their group's effects add to some rows' predictors.

    `groups` gives each row's group, and `values` what multiplies its effects. `nodes` holds the additions at the
    quadrature nodes, with the axes (row, node), and `probability` their weights.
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
        """Draws of the additions, with the axes (draw, row).

        Each draw has a row of `moves`, which is its coefficients' distance from the point, and a standard normal
        `noise`. The noise is given the posterior's variance, and its skewness by Cornish and Fisher's expansion.
        """
        skew = self.average(self.departure**3) / np.maximum(self.variance, 1e-100) ** 1.5 / 6
        shaped = (noise[:, None] + np.outer(noise**2 - 1, skew)) / np.sqrt(1 + 2 * skew**2)
        return np.asarray(self.mean + moves @ self._sensitivity + np.sqrt(self.variance) * shaped)
