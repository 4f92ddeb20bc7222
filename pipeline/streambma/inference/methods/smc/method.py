"""The `smc` method: one model with smooths and random effects, whose posterior is a set of weighted particles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.method import Context, StoredColumns
from streambma.inference.methods.smc import movement
from streambma.inference.methods.smc.design import AdditiveModel, Design, ExpandedColumns, Placement
from streambma.inference.methods.smc.learner import Learner
from streambma.inference.methods.smc.panel import storage
from streambma.inference.methods.smc.panel.method import Panel
from streambma.inference.methods.smc.posterior import ParticleFit
from streambma.inference.methods.smc.records import Records, keep
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.window import Window

# The rows that are kept unless a limit is set: in all, or for each of a panel's groups if that is more.
_ROWS, _ROWS_A_GROUP = 100_000, 50
# Kept rows times dense columns: 200 MB for each of the few copies that a move needs.
_MOST_CELLS = 25_000_000
# A huge window is taken in pieces of this many rows times expanded columns.
_PIECE_CELLS = 10_000_000


@dataclass(frozen=True)
class Smc:
    model: AdditiveModel
    particles: int
    warmup_rows: int
    validation_rows: int
    row_limit: int | None
    credible_level: float
    # Even a Gaussian model holds its warm-up's rows until the knots are fixed.
    keeps_rows = True

    def start(self, width: int) -> SmcState:
        return SmcState()

    def widen(self, state: SmcState, positions: Ints, width: int) -> SmcState:
        return state.widen(positions)

    def regrouped(self, state: SmcState, before: StoredColumns, after: StoredColumns) -> SmcState:
        return storage.regrouped(self.model, state, before, after)

    def update(self, state: SmcState, window: Window, context: Context) -> SmcState:
        columns, rows = ExpandedColumns(self.model, context.cells), Records.of(window)
        if state.placement is None and state.count + len(rows) < self.warmup_rows:
            return SmcState(state.count + len(rows), keep(state.chunks, rows, columns.width))
        if state.placement is None:
            rows = Records.join([*state.chunks, rows], columns.width)
        placement = columns.observe(state.placement or columns.placement(context), rows)
        design = Design(columns, placement, context)
        wanted = self.row_limit or max(_ROWS, _ROWS_A_GROUP * len(context.groups))
        limit = min(wanted, _MOST_CELLS // design.dense_width)
        if context.groups:
            return self._panel.update(state if state.placement else SmcState(), rows, placement, context, limit)
        learner = Learner(design, self.particles, context.random())
        if state.placement is None:
            state = replace(learner.warm_up(rows[: self.warmup_rows]), check_at=self.warmup_rows + self.validation_rows)
            rows = rows[self.warmup_rows :]
        else:
            state = self._with_knots(state, design, learner)
        while len(rows):
            room = 0 if state.folded else max(limit - state.kept, 0)
            due = max(state.check_at - state.count, 0)
            size = min(filter(None, [len(rows), _PIECE_CELLS // (len(columns.keys) + 1), room, due]))
            state, rows = learner.advance(state, rows[:size], exactly=room > 0), rows[size:]
            if state.count == state.check_at:
                state = learner.validated(state)
        return state

    def merge(self, states: Sequence[SmcState], context: Context) -> SmcState:
        return states[0]

    def posterior(self, state: SmcState, context: Context) -> ParticleFit:
        if context.groups:
            return self._panel.posterior(state, self._placement(state, context), context, self.credible_level)
        design = self._design(state, context)
        learner = Learner(design, self.particles, context.random())
        if state.placement is None:
            state = learner.warm_up(Records.join(state.chunks, design.columns.width))
        elif not learner.describes(state.particles):
            # The settings or the declared levels have changed since the last window.
            state = learner.redrawn(state)
        return ParticleFit(design, state, self.credible_level)

    def movement(self, state: SmcState, context: Context, before: Floats, after: Floats) -> float:
        if context.groups:
            return self._panel.movement(state, self._placement(state, context), context, before, after)
        return movement.between(self._design(state, context), state, before, after)

    def sample(self, state: SmcState, context: Context) -> Window | None:
        if not state.chunks:
            return None
        rows = Records.join(state.chunks, len(context.cells)).sample(context.random())
        return Window(
            rows.design(len(context.cells)).toarray(), rows.response, rows.offset, rows.weight, np.ones(len(rows))
        )

    @property
    def _panel(self) -> Panel:
        return Panel(self.model, self.particles)

    def _design(self, state: SmcState, context: Context) -> Design:
        return Design(ExpandedColumns(self.model, context.cells), self._placement(state, context), context)

    def _placement(self, state: SmcState, context: Context) -> Placement:
        """The knots and centres in force. Until the warm-up fixes them, they are placed anew from the rows so far."""
        if state.placement:
            return state.placement
        columns = ExpandedColumns(self.model, context.cells)
        return columns.observe(columns.placement(context), Records.join(state.chunks, columns.width))

    def _with_knots(self, state: SmcState, design: Design, learner: Learner) -> SmcState:
        assert state.placement
        late = list(design.columns.late_splines(state.placement, design.placement))
        state = replace(state, placement=design.placement, events={})
        for lines in late:
            state = replace(state, folded=state.folded and state.folded.over(design.columns).with_lines(lines))
        return learner.redrawn(state) if late else state
