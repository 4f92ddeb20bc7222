"""Replace a panel's rows by sums of squares: exactly for a Gaussian response, and else past the row limit."""

from dataclasses import replace

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.learner import working_rows
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.effects import GroupEffects
from streambma.inference.methods.smc.panel.sums import GroupSums
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import FoldedMoments, SmcState


def exactly(design: PanelDesign, state: SmcState, rows: Records) -> SmcState:
    columns = design.outer.columns
    moments = FoldedMoments(columns.keys, columns.moments(design.outer.placement, rows))
    return _added(design, state, rows, moments, np.zeros(len(rows)))


def approximately(design: PanelDesign, state: SmcState, rows: Records, point: Floats) -> SmcState:
    """Fold `rows`, the state's last chunk, so that each group's posterior mean and variance at `point` stay the same.

    For that a row's score is averaged over its group's posterior, and its curvature is the score's regression there.
    """
    effects = GroupEffects(design, state, point, design.columns.groups(rows), design.values(rows))
    coefficients, nodes = point[: design.width], effects.nodes.shape[1]
    predictor = design.outer.observations(rows).times(coefficients[None])[0]
    at_nodes = (predictor + rows.offset)[:, None] + effects.nodes
    _, *found = design.family.at(coefficients).expansion(at_nodes.ravel(), rows.response.repeat(nodes))
    scores, curvatures = (part.reshape(*part.shape[:-1], *at_nodes.shape) * rows.weight[:, None] for part in found)
    curvature, varies = effects.average(curvatures), effects.variance > 1e-12
    curvature[0, 0, varies] = -effects.average(scores[0] * effects.departure)[varies] / effects.variance[varies]
    predictor += effects.mean
    working, moments = working_rows(design.outer, rows, coefficients, predictor, effects.average(scores), curvature)
    return _added(design, replace(state, chunks=state.chunks[:-1]), working, moments, predictor)


def _added(design: PanelDesign, state: SmcState, rows: Records, moments: FoldedMoments, folded_at: Floats) -> SmcState:
    assert state.panel
    columns = design.outer.columns
    dense, terms = columns.expand(design.outer.placement, rows)
    table = np.column_stack([dense, *(term.toarray() for term in terms), rows.response - rows.offset, folded_at])
    sums = GroupSums.empty(table.mean(axis=0), design.columns.order)
    if state.folded and state.panel.sums:
        sums = state.panel.sums.widen(columns.places(state.folded.keys), len(columns.keys))
        moments = state.folded.over(columns) + moments
    sums = sums.plus(design.columns.groups(rows), design.values(rows), table, rows.weight)
    return replace(state, folded=moments, panel=replace(state.panel, sums=sums))
