"""The `offline` method: every row is kept, and every model that matters is refitted on all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm.folded import Folded
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.refit import EVERY, Refitter
from streambma.inference.method import Context
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window

# A chunk is left alone once it has this many rows, so that a checkpoint writes only the last.
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class OfflineState:
    chunks: tuple[Window, ...]


@dataclass(frozen=True)
class Offline:
    glm: Glm
    model_prior: ModelPrior
    search: Search
    keeps_rows = True

    def start(self, width: int) -> OfflineState:
        return OfflineState((Window.empty(width),))

    def widen(self, state: OfflineState, positions: Ints, width: int) -> OfflineState:
        return OfflineState(tuple(chunk.widen(positions, width) for chunk in state.chunks))

    def update(self, state: OfflineState, window: Window, context: Context) -> OfflineState:
        *full, last = state.chunks
        return OfflineState((*full, last, window) if len(last) >= _CHUNK_ROWS else (*full, Window.join([last, window])))

    def merge(self, states: Sequence[OfflineState], context: Context) -> OfflineState:
        return OfflineState(tuple(chunk for state in states for chunk in state.chunks))

    def posterior(self, state: OfflineState, context: Context) -> Ensemble:
        space = self.model_prior.space(context.basis, context.size)
        return Refitter(self._likelihood(state, context), space).average(self.search, EVERY)

    def movement(self, state: OfflineState, context: Context, before: Floats, after: Floats) -> float:
        return self._likelihood(state, context).movement(before, after)

    def _likelihood(self, state: OfflineState, context: Context) -> GlmLikelihood:
        rows = Window.join(state.chunks).scaled(context.scale)
        return GlmLikelihood(self.glm, rows, Folded.empty(rows.design.shape[1]), context)
