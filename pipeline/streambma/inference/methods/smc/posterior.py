"""The `smc` method's posterior."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.fit import Approximation, Choice, Details, RankedModel, displacement_error, overdispersed
from streambma.inference.methods.smc import movement
from streambma.inference.methods.smc.design import Design
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.methods.smc.summaries import ParticleSummary
from streambma.inference.methods.smc.weights import effective_size, stratified_normal, systematic_resample
from streambma.inference.predictive import CoefficientMixture, Predictive
from streambma.inference.term_draws import PanelDraws, TermDraws
from streambma.inference.window import Window
from streambma.numerics.moments import Moments
from streambma.numerics.quantiles import Mixture, point_interval
from streambma.results import Caveat, GroupEffect

_STUCK_ACCEPTANCE = 0.1
_NOTABLE_SHARE_OUTSIDE = 0.05
# A slope whose posterior sd is this share of the vague prior's is held by the prior alone.
_PRIOR_BOUND = 0.25
_PEARSON_PARTICLES = 32


class ParticleFit:
    """The posterior as weighted particles. There is no selection: the one model holds every term."""

    def __init__(self, design: Design, state: SmcState, level: float) -> None:
        assert state.particles
        self._design, self._state, self._level = design, state, level
        self._particles = state.particles
        self.summaries = ParticleSummary(design, state.particles)
        self.basis = design.context.basis

    @cached_property
    def details(self) -> Details:
        summaries, design = self.summaries, self._design
        picked = systematic_resample(summaries.probability, design.context.random())
        diagnostics = {"ess": effective_size(self._particles.log_weight), "particles": len(self._particles.density)}
        loose = summaries.moments(summaries.fixed)[1][1:] * self.basis.unit * np.sqrt(design.prior.precision[1:])
        vague = not (design.gaussian or design.model.slope_sd)
        slopes = np.arange(len(loose)) >= self.basis.starts[0]
        caveats = tuple(self._caveats())
        if pearson := self._pearson(picked[:: len(picked) // _PEARSON_PARTICLES + 1]):
            diagnostics["overdispersion"], caveats = pearson[0], caveats + overdispersed(*pearson)
        return Details(
            separated=self.basis.columns[vague & slopes & (loose > _PRIOR_BOUND)],
            caveats=caveats,
            diagnostics=diagnostics | self._state.events,
            approximation=self._approximation(),
            smooths=tuple(summaries.smooths(self._level)),
            variance_components=tuple(summaries.variance_components(self._level)),
            group_effects=tuple(summaries.group_effects(self._level)),
            validation=self._state.validation,
            coefficient_draws=summaries.fixed[None, picked],
            other_draws={name: draws[None, picked] for name, draws in summaries.named_components().items()},
        )

    def inclusion_probability(self) -> Floats:
        return np.ones(len(self.basis.terms))

    def top_models(self, count: int) -> list[RankedModel]:
        return [RankedModel(np.ones(len(self.basis.terms), dtype=np.bool_), 1.0)]

    def average(self) -> tuple[Floats, Floats]:
        return self.summaries.moments(self.summaries.fixed)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return point_interval(self.summaries.probability, self.summaries.fixed, level)

    def stored_coefficients(self, width: int) -> Floats:
        return movement.packed(self.summaries, width)

    def predictor(self, rows: Window, choice: Choice, components: int, *, spread: bool) -> Mixture:
        """The rows' predictors, with a component for each particle."""
        return self._predictive(rows).predictor(self.basis, rows, spread=spread)

    def predictive(self, choice: Choice, *, spread: bool) -> Predictive:
        return self._predictive(None)

    def every_group_effect(self) -> Iterator[GroupEffect]:
        return self.summaries.group_effects(self._level)

    def bends(self) -> tuple[Ints, Floats, Floats]:
        """What the smooths add to their straight lines, at the posterior mean.

        Returns their terms, and those parts' covariances among the rows: with the working columns, and with each other.
        """
        design, state, size = self._design, self._state, len(self.basis.places)
        if state.chunks:
            rows = Records.join(state.chunks, design.columns.width).sample(design.context.random())
            moments = Moments.of(design.columns.expand(design.placement, rows)[0], rows.weight)
        else:
            assert state.folded
            moments = state.folded.over(design.columns).moments
        mean, smooths = self.summaries.probability @ self.summaries.coefficients, design.model.smooths
        splines = np.zeros((len(smooths), len(moments.mean)))
        for own, keys, part in zip(splines, design.columns.spline_keys, design.prior.components, strict=False):
            own[design.columns.places(keys)] = mean[part.coefficients]
        shared = splines @ moments.scatter / moments.weight
        working = np.pad(shared[:, design.basis.columns[: size - 1]] / self.basis.unit, ((0, 0), (1, 0)))
        return np.array([smooth.term for smooth in smooths]), working, shared @ splines.T

    def _predictive(self, rows: Window | None) -> Predictive:
        """For these rows, or else for any."""
        design, summaries = self._design, self.summaries
        working = design.working(summaries.coefficients)[:, : len(self.basis.places)].copy()
        working[:, 0] += design.level
        noise = stratified_normal(len(working), 1, design.context.random())[:, 0]
        terms = TermDraws(summaries.smooth_draws(), summaries.group_draws(), noise, self._panel_draws(rows))
        return Predictive(CoefficientMixture(summaries.probability, working, self._dispersion()), None, terms)

    def _panel_draws(self, rows: Window | None) -> PanelDraws | None:
        return None

    def _dispersion(self) -> Floats:
        return self._design.prior.dispersion(self.summaries.variances)

    def _pearson(self, particles: Ints) -> tuple[float, float] | None:
        """The mean Pearson χ² per case in the latest kept rows, averaged over these particles, and the number of cases.

        Unlike χ² at an estimate, that has the cases as its degrees of freedom, however many groups there are.
        """
        family = self._design.model.family
        if not family.fixed_variance:
            return None
        rows = self._latest_rows()
        if family.binary and np.array_equal(rows.weight, rows.cases):
            return None
        return float(self._mean_pearson(rows, particles) @ rows.weight / rows.cases.sum()), float(rows.cases.sum())

    def _latest_rows(self) -> Records:
        return Records.join(self._state.chunks[-2:], self._design.columns.width)

    def _mean_pearson(self, rows: Records, particles: Ints) -> Floats:
        design, family = self._design, self._design.model.family
        predictor = design.observations(rows).times(design.working(self.summaries.coefficients[particles]))
        return np.asarray(family.pearson(rows.response, family.mean(predictor + rows.offset)).mean(axis=0))

    def _approximation(self) -> Approximation:
        design, folded = self._design, self._state.folded
        if not (folded and (folded_at := folded.over(design.columns).folded_at)):
            return Approximation()
        mean = design.working(self.summaries.probability[None] @ self.summaries.coefficients)
        moved = float(design.summarised(folded_at).residual_squares(mean)[0])
        # The kept rows are taken to hold as much information each as the folded ones.
        information = folded.moments.weight * self._state.count / (self._state.count - self._state.kept)
        return Approximation(displacement_error(moved, information))

    def _caveats(self) -> Iterator[Caveat]:
        state, model = self._state, self._design.model
        if state.events.get("restarts"):
            message = (
                "The particles' weights collapsed in the last window, so they were drawn anew from all rows. "
                "Look for an outlier, or a change in the stream."
            )
            yield Caveat(kind="degenerate", terms=[], message=message)
        elif (acceptance := state.events.get("acceptance", 1.0)) < _STUCK_ACCEPTANCE:
            message = f"Only {acceptance:.0%} of the particles could be moved, so the intervals may be too narrow."
            yield Caveat(kind="degenerate", terms=[], message=message)
        if state.disagreeing:
            message = (
                f"After {state.validation[0].n:,} rows the online and batch samplers disagreed on "
                f"{', '.join(state.disagreeing[:5])}. The batch sample took over, and the check is repeated at "
                f"{state.check_at:,} rows."
            )
            yield Caveat(kind="validation_failed", terms=[], message=message)
        if state.chunks and state.folded:
            message = (
                f"The limit of {state.kept:,} kept rows is reached. Later rows still count, but through a normal "
                "approximation of their likelihood."
            )
            yield Caveat(kind="row_limit", terms=[], message=message)
        for smooth, curve in zip(model.smooths, self._design.placement.curves, strict=True):
            name = model.term_names[smooth.term]
            if not curve.placed:
                message = f"{name} is a straight line until its variable has had three values."
                yield Caveat(kind="no_knots", terms=[name], message=message)
            elif (share := curve.outside / curve.totals[0]) > _NOTABLE_SHARE_OUTSIDE:
                message = (
                    f"{share:.0%} of the rows lie outside the knots of {name}, {curve.knots[0]:.6g} to "
                    f"{curve.knots[-1]:.6g}, where it is a straight line."
                )
                yield Caveat(kind="outside_knots", terms=[name], message=message)
