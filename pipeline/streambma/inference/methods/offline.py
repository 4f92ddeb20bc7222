"""The `offline` method: every row is kept, and every model that matters is refitted on all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm.folded import Folded
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.refit import EVERY, Refitter
from streambma.inference.method import Context
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window
from streambma.numerics import rolling

# A chunk is left alone once it has this many rows, so that a checkpoint writes only the last.
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class OfflineState:
    """Under a rolling window there is a chunk for each age, newest first."""

    chunks: tuple[Window, ...]


@dataclass(frozen=True)
class Offline:
    glm: Glm
    model_prior: ModelPrior
    search: Search
    span: int | None
    keeps_rows = True

    def start(self, width: int) -> OfflineState:
        return OfflineState((Window.empty(width),))

    def kept_rows(self, state: OfflineState) -> tuple[Window, Floats]:
        rows = Window.join(state.chunks)
        return rows, np.ones(len(rows))

    def widen(self, state: OfflineState, positions: Ints, width: int) -> OfflineState:
        return OfflineState(tuple(chunk.widen(positions, width) for chunk in state.chunks))

    def update(self, state: OfflineState, window: Window, context: Context) -> OfflineState:
        if self.span:
            return OfflineState((state.chunks[0] + window, *state.chunks[1:]))
        *full, last = state.chunks
        return OfflineState((*full, last, window) if len(last) >= _CHUNK_ROWS else (*full, last + window))

    def aged(self, state: OfflineState, factor: float, steps: int) -> OfflineState:
        empty = Window.empty(state.chunks[0].design.shape[1])
        return OfflineState(rolling.aged(state.chunks, empty, factor, steps, self.span))

    def without(self, state: OfflineState, window: Window, context: Context, age: int) -> OfflineState:
        chunks = list(state.chunks)
        for index in [age] if self.span else range(len(chunks)):
            if len(window) and (found := (places := chunks[index].places_of(window)) >= 0).any():
                chunks[index] = chunks[index].take(np.delete(np.arange(len(chunks[index])), places[found]))
                window = window.take(np.flatnonzero(~found))
        return OfflineState(tuple(chunks))

    def merge(self, states: Sequence[OfflineState], context: Context) -> OfflineState:
        many = [state.chunks for state in states]
        return OfflineState(rolling.merged(many) if self.span else sum(many, ()))

    def posterior(self, state: OfflineState, context: Context) -> Ensemble:
        space = self.model_prior.space(context.basis, context.size)
        return Refitter(self._likelihood(state, context), space).average(self.search, EVERY)

    def movement(self, state: OfflineState, context: Context, before: Floats, after: Floats) -> float:
        return self._likelihood(state, context).movement(before, after)

    def sample(self, state: OfflineState, context: Context) -> Window:
        return Window.join(state.chunks)

    def _likelihood(self, state: OfflineState, context: Context) -> GlmLikelihood:
        rows = Window.join(state.chunks).scaled(context.scale)
        return GlmLikelihood(self.glm, rows, Folded.empty(rows.design.shape[1]), context)
