"""How far a panel's fitted means move between two posteriors."""

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc import movement
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState

# Above this many kept rows, an evenly spaced sample is used, so that an update's time does not grow with them.
_MOST_ROWS = 20_000


def between(design: PanelDesign, state: SmcState, before: Floats, after: Floats) -> float:
    """Like `smc.movement.between`, for packed estimates that end with the large grouping's effects."""
    outer, shape = design.outer, (2, len(design.context.groups), design.columns.order)
    size = shape[1] * shape[2]
    effects = np.array([before, after])[:, -movement.room(size) :][:, :size].reshape(shape)
    pair = np.array([movement.unpacked(outer, before), movement.unpacked(outer, after)])
    if state.chunks:
        stride = state.kept // _MOST_ROWS + 1
        sample = [chunk.take(np.arange(0, len(chunk), stride)) for chunk in state.chunks]
        rows = Records.join(sample, outer.columns.width)
        added = np.vecdot(effects[:, design.columns.groups(rows)], design.values(rows))
        return movement.in_rows(outer, rows, pair, rows.offset[:, None] + added.T)
    assert state.folded and state.panel and state.panel.sums
    change = pair[1] - pair[0]
    sums = state.panel.sums.widen(outer.columns.places(state.folded.keys), len(outer.columns.keys))
    added_squares = sums.added_squares(change[0], np.append(change[1:], [0, 0]), effects[1] - effects[0])
    return max(state.folded.over(outer.columns).moments.sum_of_squares(change) + added_squares, 0.0)
