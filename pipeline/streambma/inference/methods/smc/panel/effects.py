"""The posterior of some groups' effects, worked out from their rows when it is needed."""

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.likelihood import PanelLikelihood
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.term_draws import GroupMoments


class GroupEffects:
    """The posterior, given the parameters at `point`, of what their group's effects add to some rows' predictors.

    `groups` gives each row's group, and `values` what multiplies its effects. `nodes` holds the additions at the
    quadrature nodes, with the axes (row, node), and `probability` their weights.
    """

    def __init__(self, design: PanelDesign, state: SmcState, point: Floats, groups: Ints, values: Floats) -> None:
        distinct, place = np.unique(groups, return_inverse=True)
        integrals = PanelLikelihood(design, state, distinct).integrals(point)
        parts = zip(*((each.nodes, each.probability) for each in integrals), strict=True)
        nodes, probability = (np.concatenate(part)[place] for part in parts)
        self.nodes: Floats = np.einsum("nkq,nq->nk", nodes, values @ design.parameters(point).root)
        self.probability: Floats = probability
        self.mean = self.average(self.nodes)
        self.departure: Floats = self.nodes - self.mean[:, None]
        self.variance = self.average(self.departure**2)

    def average(self, at_nodes: Floats) -> Floats:
        return np.asarray(np.vecdot(at_nodes, self.probability))


def group_moments(design: PanelDesign, state: SmcState, point: Floats, groups: Ints) -> GroupMoments:
    """The moments of these groups' effects, given the parameters at `point`. The groups are in rising order."""
    order, root = design.columns.order, design.parameters(point).root
    blocks = [tuple(np.zeros((0, order, *shape)) for shape in ((), (order,), (order, order), (design.width,)))]
    for each in PanelLikelihood(design, state, groups).integrals(point) if len(groups) else ():
        effects = each.nodes @ root.T
        mean = np.einsum("gk,gkq->gq", each.probability, effects)
        apart = effects - mean[:, None]
        weighted = each.probability[..., None] * apart
        third = np.einsum("gkp,gkq,gkr->gpqr", weighted, apart, apart)
        blocks.append((mean, weighted.mT @ apart, third, each.sensitivity()))
    return GroupMoments(*map(np.concatenate, zip(*blocks, strict=True)))
