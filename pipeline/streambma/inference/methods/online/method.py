"""The `online1` and `online2` methods of Ghosh, Tan and Luo: average over a pool of renewable summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.errors import InputError
from streambma.inference.basis import Basis, widen_coefficients
from streambma.inference.ensemble import Ensemble, SingleModel, invert_within
from streambma.inference.fit import Details
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.refit import LEADING, Refitter, weigh_fits
from streambma.inference.glm.renewable import Renewable, has_enough_rows
from streambma.inference.method import Context
from streambma.inference.methods.online.pool import Pool, stored_masks
from streambma.inference.methods.online.screening import Screening, Snapshot
from streambma.inference.search.find import Search, prior_inclusion
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window
from streambma.results import Caveat

# The pool's precision matrices hold at most this many numbers when it is chosen: 64 MB.
_MOST_ENTRIES = 8_000_000
# While every response is the same, screening goes on, but for no more than this many rows.
_MOST_ROWS_OF_ONE_OUTCOME = 100_000


@dataclass(frozen=True)
class OnlineState:
    """`full` keeps the rows until the pool of models is chosen. `ending` says why screening ended, if it ran."""

    full: Renewable
    windows: int = 0
    snapshot: Snapshot | None = None
    pool: Pool | None = None
    ending: str = ""


@dataclass(frozen=True)
class Online:
    glm: Glm
    first_order: bool
    terms: int
    keep_rows: int
    pool_size: int
    screening: Screening
    model_prior: ModelPrior
    search: Search
    keeps_rows = False

    def start(self, width: int) -> OnlineState:
        return OnlineState(Renewable.empty(width))

    def widen(self, state: OnlineState, positions: Ints, width: int) -> OnlineState:
        snapshot = state.snapshot
        if snapshot:
            snapshot = replace(snapshot, coefficients=widen_coefficients(snapshot.coefficients, positions, width))
        pool = state.pool and state.pool.widen(positions, width)
        return replace(state, full=state.full.widen(positions, width), snapshot=snapshot, pool=pool)

    def update(self, state: OnlineState, window: Window, context: Context) -> OnlineState:
        state = replace(state, full=state.full.holding(window), windows=state.windows + 1)
        likelihood = state.full.likelihood(self.glm, context)
        if not state.pool:
            state = self._choose_pool(state, likelihood)
        if not state.pool:
            return state
        return replace(state, full=state.full.renewed(likelihood), pool=state.pool.renewed(likelihood), snapshot=None)

    def merge(self, states: Sequence[OnlineState], context: Context) -> OnlineState:
        return states[0]

    def posterior(self, state: OnlineState, context: Context) -> Ensemble:
        if state.pool:
            return self._average(state.pool, state.full.likelihood(self.glm, context), state.ending)
        ensemble = self._offline(state, context)
        if self._enumerates:
            return ensemble
        note = f"Screening: the rows are kept, and the pool is not fixed yet (window {state.windows})."
        return ensemble.noting(caveats=(*ensemble.details.caveats, Caveat(kind="screening", terms=[], message=note)))

    def movement(self, state: OnlineState, context: Context, before: Floats, after: Floats) -> float:
        return state.full.likelihood(self.glm, context).movement(before, after)

    @property
    def _enumerates(self) -> bool:
        small = self.terms <= self.search.enumerate_up_to and 2**self.terms <= self.pool_size
        return small and self.screening.sure is None

    def _offline(self, state: OnlineState, context: Context) -> Ensemble:
        narrowed = self.screening.narrowed(context, self.model_prior.forced)
        space = self.model_prior.space(narrowed.basis, context.size)
        return Refitter(state.full.likelihood(self.glm, narrowed), space).average(self.search, LEADING)

    def _choose_pool(self, state: OnlineState, likelihood: GlmLikelihood) -> OnlineState:
        enough, context = has_enough_rows(likelihood), likelihood.context
        waited = enough or len(likelihood.kept) > self.keep_rows
        if self._enumerates:
            every = (np.arange(2**self.terms)[:, None] >> np.arange(self.terms) & 1).astype(np.bool_)
            if len(self._within_memory(every, likelihood)) == len(every):
                return replace(state, pool=Pool.begin(every, likelihood)) if waited else state
        # Occam's window would shrink the pool for good; it is applied to each posterior instead.
        ensemble = replace(self, search=replace(self.search, occam=None))._offline(state, context)
        snapshot = Snapshot.of(ensemble, len(context.cells), self.terms)
        change = self.screening.change(likelihood, state.snapshot, snapshot) if state.snapshot else np.inf
        if enough and change <= self.screening.threshold:
            rule = f"the change in {self.screening.metric} fell to {change:.2g}, at most {self.screening.threshold:g}"
        elif (
            waited
            and state.windows >= self.screening.windows
            and (not likelihood.one_outcome or len(likelihood.kept) > _MOST_ROWS_OF_ONE_OUTCOME)
        ):
            rule = f"it reached the limit of {self.screening.windows} windows"
        else:
            return replace(state, snapshot=snapshot)
        models = np.zeros((len(ensemble.members.models), self.terms), dtype=np.bool_)
        models[:, ensemble.basis.terms] = ensemble.members.models
        models = self._within_memory(models[: self.pool_size], likelihood)
        ending = f"Screening ended at window {state.windows}, as {rule}. The pool is fixed at {len(models):,} models."
        return replace(state, pool=Pool.begin(models, likelihood), ending=ending)

    def _within_memory(self, models: Flags, likelihood: GlmLikelihood) -> Flags:
        entries = np.cumsum(stored_masks(models, likelihood).sum(axis=1) ** 2)
        return models[: max(int(np.searchsorted(entries, _MOST_ENTRIES)), 1)]

    def _average(self, pool: Pool, likelihood: GlmLikelihood, ending: str) -> Ensemble:
        basis = pool.basis(likelihood)
        space = self.model_prior.space(basis, likelihood.context.size)
        models, distinct = pool.models, np.arange(len(pool.models))
        fits = pool.fits(likelihood, first_order=self.first_order)
        if len(basis.terms) < self.terms:
            # Models that differ only in terms which cannot be estimated are one model.
            models = models.take(basis.terms, axis=1)
            distinct = np.unique(np.column_stack([models, models.any(axis=1)]), axis=0, return_index=True)[1]
            models, fits = models[distinct], fits.take(distinct)
        members = weigh_fits(likelihood, space, models, fits)
        if not members.probability.any():
            raise InputError("no model in the fixed pool is allowed by this model prior; start afresh to screen anew")

        def single(model: Flags) -> SingleModel:
            """A model outside the pool has no summary of its own; the full model's stands in."""
            match = np.flatnonzero((members.models == model).all(axis=1))
            if not len(match):
                return _rescaled(Refitter(likelihood, space).single(model), likelihood, basis)
            mode, dispersion = members.mode[match[0]], members.dispersion[match[0]]
            precision = pool.precision(distinct[match[0]], likelihood, mode)
            return SingleModel(
                mode, invert_within(precision, basis.coefficient_mask(model[None])[0]) * dispersion, dispersion
            )

        details = Details(
            search="pool" if ending else "enumeration",
            caveats=(Caveat(kind="pool_fixed", terms=[], message=ending),) if ending else (),
            diagnostics={"pool_size": len(pool.models)},
        )
        return Ensemble.of(basis, members, single, likelihood.details(details, prior_inclusion(space)), self.search)


def _rescaled(single: SingleModel, likelihood: GlmLikelihood, basis: Basis) -> SingleModel:
    """Convert a model's fit from the likelihood's working scale to that of `basis`."""
    own = likelihood.basis
    change = np.diag(np.append(1.0, basis.unit / own.unit))
    change[0, 1:] = (basis.centre - own.centre) / own.unit
    return single._replace(mode=change @ single.mode, covariance=change @ single.covariance @ change.T)
