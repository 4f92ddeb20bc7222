"""Convert a state between the two ways of storing groups: a column each, or one column of their numbers."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from streambma.arrays import Floats, Ints
from streambma.inference.method import StoredColumns
from streambma.inference.methods.smc.design import AdditiveModel, ExpandedColumns, moved_keys
from streambma.inference.methods.smc.panel.design import PanelColumns
from streambma.inference.methods.smc.panel.state import PanelState
from streambma.inference.methods.smc.panel.sums import GroupSums
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import FoldedMoments, SmcState


def regrouped(model: AdditiveModel, state: SmcState, before: StoredColumns, after: StoredColumns) -> SmcState:
    """Convert a state to another way of storing groups. Rows and sums carry over exactly; the fit is dropped."""
    bare = SmcState(state.count, state.chunks, state.folded, state.placement)
    sums = state.panel.sums if state.panel else None
    if before.groups and after.groups:
        return _renumbered(PanelColumns(model, before.cells), bare, sums, before, after)
    if before.groups:
        return _Conversion(model, dense=after, numbered=before).to_columns(bare, sums)
    return _Conversion(model, dense=before, numbered=after).to_numbers(bare)


def _renumbered(
    columns: PanelColumns, state: SmcState, sums: GroupSums | None, before: StoredColumns, after: StoredColumns
) -> SmcState:
    place = {label: at for at, label in enumerate(after.groups)}
    moved = np.array([place[label] for label in before.groups])

    def renumber(rows: Records) -> Records:
        values, numbers = rows.values.copy(), np.isin(rows.columns[rows.indices], columns.numbers)
        values[numbers] = moved[values[numbers].astype(np.int64) - 1] + 1
        return replace(rows, values=values)

    if sums:
        old, sums = sums, GroupSums.empty(sums.origin, columns.order).padded(len(place))
        sums.gram[moved[: len(old.gram)]], sums.cross[moved[: len(old.gram)]] = old.gram, old.cross
    return replace(
        state, chunks=tuple(map(renumber, state.chunks)), panel=PanelState(np.zeros((0, columns.order)), sums)
    )


class _Conversion:
    """Converts the same groups between indicator columns (`dense`) and one column of group numbers (`numbered`)."""

    def __init__(self, model: AdditiveModel, *, dense: StoredColumns, numbered: StoredColumns) -> None:
        self._dense, self._panel = ExpandedColumns(model, dense.cells), PanelColumns(model, numbered.cells)
        place = {cell: at for at, cell in enumerate(dense.cells)}
        # Where each numbered column is among the dense ones, and −1 for the numbers themselves.
        self._positions: Ints = np.array([place.get(cell, -1) for cell in numbered.cells])
        shared = np.flatnonzero(self._positions >= 0)
        self._shared = _matrix(np.ones(len(shared)), self._positions[shared], shared, (len(place), len(numbered.cells)))
        self._count = len(numbered.groups)
        keys = [self._dense.group_keys[at].reshape(self._count, -1) for at in self._panel.integrated]
        self._effect_keys, self._outer_keys = np.hstack(keys), moved_keys(self._panel.outer.keys, self._positions)

    def to_numbers(self, state: SmcState) -> SmcState:
        dense, panel, matrix, sums, folded = self._dense, self._panel, self._shared, None, state.folded
        for at, column in zip(panel.integrated, panel.numbers, strict=True):
            matrix = matrix + _matrix(
                np.arange(1, self._count + 1, dtype=np.float64), dense.groups[at], [column] * self._count, matrix.shape
            )
        if folded:
            whole, others = folded.over(dense), dense.places(self._outer_keys)
            folded_at = whole.folded_at or whole.moments.scaled(0.0)
            sums = GroupSums.within(whole.moments, folded_at, dense.places(self._effect_keys), others)
            kept = np.append(others, len(dense.keys))
            folded = FoldedMoments(
                panel.outer.keys, whole.moments.select(kept), whole.folded_at and folded_at.select(kept)
            )
        chunks = tuple(chunk.with_design(chunk.design(dense.width) @ matrix) for chunk in state.chunks)
        return replace(state, chunks=chunks, folded=folded, panel=PanelState(np.zeros((0, panel.order)), sums))

    def to_columns(self, state: SmcState, sums: GroupSums | None) -> SmcState:
        dense, panel, folded, chunks = self._dense, self._panel, state.folded, []
        for chunk in state.chunks:
            design, rows = chunk.design(panel.outer.width) @ self._shared.T, np.arange(len(chunk))
            for at in panel.integrated:
                design = design + _matrix(np.ones(len(rows)), rows, dense.groups[at][panel.groups(chunk)], design.shape)
            chunks.append(chunk.with_design(design))
        if folded and sums:
            sums = sums.padded(self._count)
            folded = FoldedMoments(
                np.append(self._effect_keys, moved_keys(folded.keys, self._positions)),
                sums.beside(folded.moments, folded_at=False),
                folded.folded_at and sums.beside(folded.folded_at, folded_at=True),
            )
        return replace(state, chunks=tuple(chunks), folded=folded)


def _matrix(values: Floats, rows: Ints, columns: Ints | list[int], shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((values, (rows, columns)), shape=shape)
