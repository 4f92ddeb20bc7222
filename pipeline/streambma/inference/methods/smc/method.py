"""The `smc` method: one model, with smooths and random terms, followed by weighted particles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from streambma.arrays import Floats, Ints
from streambma.inference.method import Context
from streambma.inference.methods.smc import movement
from streambma.inference.methods.smc.design import AdditiveModel, Design, ExpandedColumns
from streambma.inference.methods.smc.learner import Learner
from streambma.inference.methods.smc.posterior import ParticleFit
from streambma.inference.methods.smc.records import Records, keep
from streambma.inference.methods.smc.state import FoldedMoments, SmcState
from streambma.inference.window import Window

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
    row_limit: int
    credible_level: float
    # Even a Gaussian model holds its warm-up's rows until the knots are fixed.
    keeps_rows = True

    def start(self, width: int) -> SmcState:
        return SmcState()

    def widen(self, state: SmcState, positions: Ints, width: int) -> SmcState:
        return state.widen(positions)

    def update(self, state: SmcState, window: Window, context: Context) -> SmcState:
        columns, rows = ExpandedColumns(self.model, context), Records.of(window)
        if state.placement is None and state.count + len(rows) < self.warmup_rows:
            return SmcState(state.count + len(rows), keep(state.chunks, rows, columns.width))
        if state.placement is None:
            rows = Records.join([*state.chunks, rows], columns.width)
        placement = columns.observe(state.placement or columns.placement(context), rows)
        design = Design(columns, placement, context)
        learner = Learner(design, self.particles, context.random())
        if state.placement is None:
            state = replace(learner.warm_up(rows[: self.warmup_rows]), check_at=self.warmup_rows + self.validation_rows)
            rows = rows[self.warmup_rows :]
        else:
            state = self._with_knots(state, design, learner)
        limit = min(self.row_limit, _MOST_CELLS // design.dense_width)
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
        design = self._design(state, context)
        learner = Learner(design, self.particles, context.random())
        if state.placement is None:
            state = learner.warm_up(Records.join(state.chunks, design.columns.width))
        elif not learner.describes(state.particles):
            # The settings or the declared levels have changed since the last window.
            state = learner.redrawn(state)
        return ParticleFit(design, state, self.credible_level)

    def movement(self, state: SmcState, context: Context, before: Floats, after: Floats) -> float:
        return movement.between(self._design(state, context), state, before, after)

    def _design(self, state: SmcState, context: Context) -> Design:
        """During the warm-up, the knots follow the rows so far."""
        columns = ExpandedColumns(self.model, context)
        placement = state.placement or columns.observe(
            columns.placement(context), Records.join(state.chunks, columns.width)
        )
        return Design(columns, placement, context)

    def _with_knots(self, state: SmcState, design: Design, learner: Learner) -> SmcState:
        before, columns = state.placement, design.columns
        assert before
        state = replace(state, placement=design.placement, events={})
        if [curve.placed for curve in before.curves] == [curve.placed for curve in design.placement.curves]:
            return state
        if state.folded:
            old, filled = state.folded.over(columns), partial(columns.with_late_splines, before, design.placement)
            state = replace(
                state, folded=FoldedMoments(old.keys, filled(old.moments), old.folded_at and filled(old.folded_at))
            )
        return learner.redrawn(state)
