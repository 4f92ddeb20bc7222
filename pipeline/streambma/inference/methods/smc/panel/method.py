"""The `smc` method's operations once the stream is a panel."""

from dataclasses import dataclass, replace

from streambma.arrays import Floats
from streambma.inference.method import Context
from streambma.inference.methods.smc.design import AdditiveModel, Placement
from streambma.inference.methods.smc.panel import movement
from streambma.inference.methods.smc.panel.design import PanelColumns, PanelDesign
from streambma.inference.methods.smc.panel.learner import PanelLearner
from streambma.inference.methods.smc.panel.posterior import PanelFit
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState


@dataclass(frozen=True)
class Panel:
    model: AdditiveModel
    particles: int

    def update(self, state: SmcState, rows: Records, placement: Placement, context: Context, limit: int) -> SmcState:
        """Learn from a window's rows. `placement` must already include them, and at most `limit` rows are kept."""
        design = self._design(placement, context)
        state = replace(self._with_knots(state, design), placement=placement, events={})
        return PanelLearner(design, self.particles).advance(state, rows, max(limit - state.kept, 0))

    def posterior(self, state: SmcState, placement: Placement, context: Context, level: float) -> PanelFit:
        design = self._design(placement, context)
        learner = PanelLearner(design, self.particles)
        if state.placement is None:
            held = Records.join(state.chunks, design.outer.columns.width)
            state = learner.advance(SmcState(placement=placement), held, len(held))
        return PanelFit(design, learner.current(state), level)

    def movement(self, state: SmcState, placement: Placement, context: Context, before: Floats, after: Floats) -> float:
        return movement.between(self._design(placement, context), state, before, after)

    def _design(self, placement: Placement, context: Context) -> PanelDesign:
        return PanelDesign(PanelColumns(self.model, context.cells), placement, context)

    def _with_knots(self, state: SmcState, design: PanelDesign) -> SmcState:
        columns, panel = design.outer.columns, state.panel
        late = list(columns.late_splines(state.placement, design.placement)) if state.placement else []
        if not (late and panel):
            return state
        sums, folded = panel.sums, state.folded
        if sums and folded:
            sums, folded = sums.widen(columns.places(folded.keys), len(columns.keys)), folded.over(columns)
            for lines in late:
                sums, folded = sums.with_lines(lines), folded.with_lines(lines)
        return replace(state, folded=folded, particles=None, panel=replace(panel, sums=sums, expansion=None))
