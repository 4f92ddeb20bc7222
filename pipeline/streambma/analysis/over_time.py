"""What a summary's timeline shows: the changes, the dependence between rows, and the posteriors that allow for them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.inference.ensemble import Ensemble, SingleModel
from streambma.inference.fit import Approximation, Details
from streambma.results import Caveat, Change
from streambma.summaries.engine import Engine
from streambma.summaries.recording import recorder
from streambma.summaries.summary import Summary
from streambma.timeline import dependence
from streambma.timeline.changes import ChangeSearch, Finding
from streambma.timeline.following import Present, present
from streambma.timeline.posterior import FullPosterior, average

Result = TypeVar("Result")

# Below this many degrees of freedom, an allowance for dependence is rough.
_FEW_STRETCHES = 8
# A plot shows about this many stretches.
_STRETCHES = 24


class Found(NamedTuple):
    """A change as it is published, with its p-value and the first span after it."""

    change: Change
    p_value: float
    span: int


class Stretches(NamedTuple):
    """The middle of some stretches of the feed, in rows and in time; and by name, a coefficient's estimate and bounds
    in each, which are NaN where its column did not vary.
    """

    rows: Floats
    times: Floats
    figures: dict[str, Floats]


def _unless_overflowing(work: Callable[[], Result], otherwise: Result) -> Result:
    """Values at the ends of the allowed range can overflow a sum of squares. That must not stop a worker."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return work()
    except (FloatingPointError, np.linalg.LinAlgError):
        return otherwise


class OverTime:
    """Each part is worked out when first needed. Without a usable timeline there are no findings.

    An `allowance` may be given in place of the one that the method's own fit shows.
    """

    def __init__(self, engine: Engine, summary: Summary, allowance: Floats | None = None) -> None:
        self._allowance = allowance
        self._engine, self._summary, self._context = engine, summary, engine.context(summary)

    @cached_property
    def search(self) -> ChangeSearch | None:
        timeline, context = self._summary.timeline, self._context
        if not (timeline and self._summary.informative and context.response_varies) or context.basis.underdetermined:
            return None

        def searched() -> ChangeSearch | None:
            search = ChangeSearch(recorder(self._engine, self._summary).history(timeline))
            return search if np.isfinite(search.model.noise.robust).all() else None

        return _unless_overflowing(searched, None)

    @cached_property
    def _labels(self) -> dict[int, tuple[str, str]]:
        """The name and the term of each working coefficient that a posterior lists."""
        listed = {place: (name, term) for name, term, place in self._engine.fitted_layout(self._summary).listing}
        return {at: listed[place] for at, place in enumerate(self._context.basis.places.tolist()) if place in listed}

    @cached_property
    def found(self) -> list[Found]:
        return self.found_with(0.0)

    def found_with(self, leniency: float) -> list[Found]:
        """The changes, oldest first, when the squared z-score that each needs is lower by `leniency`."""
        if not (strict := self.search):
            return []
        search = replace(strict, leniency=leniency) if leniency else strict
        return _unless_overflowing(
            lambda: [self._dated(search, own) for own in search.findings if own.step.coefficient in self._labels], []
        )

    def _dated(self, search: ChangeSearch, finding: Finding) -> Found:
        history, (span, coefficient) = search.history, finding.step
        (name, term), time = self._labels[coefficient], history.times[span, 0]
        before, after = history.raw(search.model.path[span - 1 : span + 1])[:, coefficient].tolist()
        change = Change(
            term=term,
            name=name,
            rows=round(search.rows_before[span]),
            time=int(time) if math.isfinite(time) else None,
            probability=finding.probability,
            before=before,
            after=after,
        )
        return Found(change, finding.p_value, span)

    @cached_property
    def _dependence(self) -> dependence.Dependence | None:
        """None unless some coefficient clearly shows it."""
        search = self.search
        measured = search and _unless_overflowing(lambda: dependence.measure(search.history, search.model.noise), None)
        return measured if measured and measured.clear.any() else None

    @property
    def usual_widening(self) -> float:
        """How many times dependence between the rows makes a coefficient's sd larger, as a root mean square."""
        measured = self._dependence
        return math.sqrt(np.mean(measured.variance / measured.independent)) if measured else 1.0

    @cached_property
    def too_narrow(self) -> dict[tuple[str, str], float]:
        """By name and term, how many times too narrow a coefficient's interval is, where dependence is clearly why."""
        if self._engine.spec.dependence == "serial" or not (measured := self._dependence) or not self.search:
            return {}
        reported = self.search.model.noise.dispersion * self.search.history.covariance.diagonal() * self.allowance
        ratios = measured.variance / reported
        clear = measured.clear & (ratios > dependence.NOTABLE)
        return {label: math.sqrt(ratios[at]) for at, label in self._labels.items() if clear[at]}

    @cached_property
    def allowance(self) -> Floats:
        """How many times `cluster`, `sampling_weights` or `quasi` make each working coefficient's variance larger."""
        if self._allowance is not None:
            return self._allowance
        search, ones = self.search, np.ones(len(self._context.basis.places))
        if not (search and (self._engine.coding.clustered or self._engine.spec.quasi)) or self._context.basis.singular:
            return ones
        history = search.history
        plain = history.noise(history.estimate).dispersion * history.covariance.diagonal() * self._ageing
        return np.asarray(np.maximum(self._full[0].covariance.diagonal() / plain, ones))

    @property
    def _ageing(self) -> float:
        """How many times more weight the rows have in the timeline, where they do not age."""
        assert self.search
        return float(self.search.history.sums.weight.sum()) / self._context.size

    @cached_property
    def _full(self) -> tuple[SingleModel, Details]:
        """The method's own fit of the model with every term."""
        fit = self._engine.full_method.posterior(self._summary.method, self._context)
        assert isinstance(fit, Ensemble)
        return fit.single(np.ones(len(fit.basis.terms), dtype=np.bool_)), fit.details

    @cached_property
    def present(self) -> Present | None:
        """Under `forgetting = "auto"`, the coefficients as they are now; but None while no forgetting predicts best."""
        if self._engine.spec.forgetting != "auto" or not (search := self.search) or len(search.history) < 3:
            return None
        rows_as_one = self.usual_widening**2 if self._engine.spec.dependence == "serial" else 1.0
        found = _unless_overflowing(lambda: present(search, rows_as_one), None)
        return found if found and found.steady < 0.5 else None

    @property
    def size(self) -> float:
        """The effective number of rows behind the posterior."""
        return self.present.size if self.present else self._context.size

    def posterior(self) -> Ensemble | None:
        """None where the method's own posterior stands."""
        if not self.present and (self._engine.spec.dependence != "serial" or not self.search):
            return None
        return _unless_overflowing(self._posterior, None)

    def _posterior(self) -> Ensemble:
        assert self.search
        history, (own, details) = self.search.history, self._full
        if now := self.present:
            # The method's approximation plays no part.
            details = replace(details, approximation=Approximation())
            return self._averaged(history.with_level(now.mode), now.covariance, now.dispersion, self.allowance, details)
        covariance = own.covariance
        if history.basis.singular:
            covariance = own.dispersion * history.covariance * self._ageing
        return self._averaged(own.mode, covariance, own.dispersion, 1.0, details)

    def of_spans(self) -> Ensemble | None:
        """The posterior from the timeline alone."""
        if not (search := self.search):
            return None
        history = search.history
        mode, dispersion = history.with_level(history.estimate), history.noise(history.estimate).dispersion
        return self._averaged(mode, dispersion * history.covariance, dispersion, self.allowance, Details())

    def _averaged(
        self, mode: Floats, covariance: Floats, dispersion: float, allowance: Floats | float, known: Details
    ) -> Ensemble:
        """`known` is what the method had to report of the model with every term."""
        assert self.search
        spec, context, history = self._engine.spec, self._context, self.search.history
        covariance = covariance * np.sqrt(np.outer(allowance, allowance))
        full = FullPosterior(
            context.basis, mode, covariance, dispersion, context.observations * self.size / context.size
        )
        wider, caveats = None, known.caveats
        if spec.dependence == "serial":
            # A posterior that forgets is not blended by a change, so it is not made less certain by one either.
            noise = self.search.model.noise if spec.forgets or self.present else history.noise(history.estimate)
            wider = dependence.widened(history, noise, covariance, float(history.sums.weight.sum()) / self.size)
            caveats = (*(caveat for caveat in caveats if caveat.kind != "overdispersed"), *_of_freedom(wider.freedom))
        fit = average(full, wider, *self._engine.selection, context.random())
        error = known.approximation.error / math.sqrt(fit.details.diagnostics.get("design_effect", 1.0))
        return fit.noting(
            separated=known.separated,
            caveats=(*fit.details.caveats, *caveats),
            diagnostics={**known.diagnostics, **fit.details.diagnostics},
            approximation=known.approximation._replace(error=error),
        )

    def stretches(self, level: float) -> Stretches | None:
        """Each coefficient in each stretch, with the others as the fit with changes has them there."""
        if not (search := self.search):
            return None
        history, model, before = search.history, search.model, search.rows_before
        parts = np.flatnonzero(np.diff(before * _STRETCHES // history.sums.rows.sum(), prepend=-1))
        starts = np.union1d(parts, [step.span for step in model.steps]).astype(np.int64)
        rows, scores, information = (
            np.add.reduceat(own, starts) for own in (history.sums.rows, model.noise.scores, history.diagonal)
        )
        information = np.where(information > 1e-4 * history.total.diagonal() / len(starts), information, np.nan)
        mean = history.raw(model.path[starts]) + scores / information / history.basis.scale
        reach = special.ndtri((1 + level) / 2) * np.sqrt(model.dependence[0] / information) / history.basis.scale
        figures = np.array([mean, mean - reach, mean + reach])
        times = (history.times[starts, 0] + history.times[np.append(starts[1:], len(history)) - 1, 1]) / 2
        named = {name: figures[..., at] for at, (name, _) in self._labels.items()}
        return Stretches(before[starts] + rows / 2, times, named)

    def share_before(self, span: int) -> float:
        """About how much of the posterior's weight is that of the rows before this span."""
        assert self.search
        if self.present:
            return float(self.present.shares[:span].sum())
        spec, after = self._engine.spec, float(self.search.history.sums.weight[span:].sum()) / self._context.size
        return math.exp(-after) if spec.forgets and not spec.rolling_windows else max(1 - after, 0.0)


def _of_freedom(freedom: float) -> tuple[Caveat, ...]:
    if freedom >= _FEW_STRETCHES:
        return ()
    message = (
        f"The feed so far is worth only about {freedom:.0f} independent stretches: the sds and probabilities are rough."
    )
    return (Caveat(kind="few_clusters", terms=[], message=message),)
