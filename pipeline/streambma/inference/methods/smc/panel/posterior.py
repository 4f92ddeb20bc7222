"""A panel's posterior: the outer model's particles, and the integrated terms given them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.fit import Approximation, Details, displacement_error
from streambma.inference.methods.smc import movement
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.differences import derivatives
from streambma.inference.methods.smc.panel.effects import GroupEffects, group_moments
from streambma.inference.methods.smc.panel.learner import typical_variances
from streambma.inference.methods.smc.panel.mode import Normal
from streambma.inference.methods.smc.posterior import ParticleFit
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.methods.smc.summaries import ParticleSummary, spreads
from streambma.inference.methods.smc.weights import stratified_normal
from streambma.inference.term_draws import Multipliers, PanelDraws
from streambma.inference.window import Window
from streambma.results import Caveat, GroupEffect

# An update lists no more of the integrated effects, so that it fits in a message.
_LISTED_EFFECTS = 2000
# Beyond this sd of the log of an sd, a normal distribution describes it badly.
_ROUGH = 0.2
# A smaller term's effects are far from normal with fewer rows a group than this, unless the response is Gaussian.
_FEW_ROWS = 10
_PEARSON_ROWS = 8000
# An approximation error of this many posterior sds gets a caveat.
_NOTABLE_ERROR = 0.25


class _PanelSummary(ParticleSummary):
    """A particle summary in which each particle also has a draw of the integrated variance parameters, in `scales`."""

    def __init__(self, design: PanelDesign, state: SmcState) -> None:
        assert state.particles and state.panel and state.panel.expansion
        super().__init__(design.outer, state.particles)
        self._panel, self.normal = design, Normal(design, state.panel.expansion)
        self.working = design.outer.working(self.coefficients)
        noise = stratified_normal(len(self.working), 1 + design.scales.dimension, design.generators[1])
        self.noise, self.scales = noise[:, 0], self.normal.variances(self.working, noise[:, 1:])
        self.point: Floats = self.probability @ np.hstack([self.working, self.scales])

    @cached_property
    def roots(self) -> Floats:
        """Draws of the Cholesky factor of a group's covariance.

        They are normal in the factor's entries rather than in their logs, so that an sd that may be zero can come near
        zero.
        """
        centre = self.point[self._panel.width :]
        root, slopes, _ = derivatives(self._panel.root, centre)
        return np.asarray(root + np.tensordot(self.scales - centre, slopes, 1))

    @cached_property
    def components(self) -> dict[tuple[str, str], Floats]:
        design, names, draws = self._panel, self._model.term_names, dict(super().components)
        for term, block in zip(design.columns.terms, design.blocks, strict=True):
            draws |= spreads(names[term.term], term.effects, (design.uncentring @ self.roots)[:, block, block])
        draws = dict(sorted(draws.items(), key=lambda item: names.index(item[0][0])))
        if design.scales.residual:
            draws["Residual", "sd"] = np.sqrt(design.scales.dispersion(self.scales))
        return draws


class PanelFit(ParticleFit):
    def __init__(self, design: PanelDesign, state: SmcState, level: float) -> None:
        assert state.panel
        super().__init__(design.outer, state, level)
        self._panel, self._effects = design, state.panel.effects
        self.summaries = self._summary = _PanelSummary(design, state)

    @cached_property
    def details(self) -> Details:
        details, panel = super().details, self._state.panel
        assert panel
        listed = details.group_effects + tuple(self._group_effects(self._listed))
        return replace(details, group_effects=listed, diagnostics={**details.diagnostics, "groups": panel.observed})

    def every_group_effect(self) -> Iterator[GroupEffect]:
        yield from super().every_group_effect()
        for start in range(0, len(self._effects), _LISTED_EFFECTS):
            yield from self._group_effects(np.arange(len(self._effects))[start : start + _LISTED_EFFECTS])

    def stored_coefficients(self, width: int) -> Floats:
        return np.append(super().stored_coefficients(width), movement.padded(self._effects.ravel()))

    @cached_property
    def _listed(self) -> Ints:
        """The groups whose effects are furthest from zero, in units of the term's sds."""
        distance = np.sum((self._effects / np.linalg.norm(self._summary.roots, axis=2).mean(axis=0)) ** 2, axis=1)
        return np.sort(np.argsort(-distance, kind="stable")[: _LISTED_EFFECTS // self._panel.columns.order])

    def _group_effects(self, groups: Ints) -> Iterator[GroupEffect]:
        design, names = self._panel, self._design.model.term_names
        values = np.tile(design.uncentring, (len(groups), 1))
        draws = self._draws_of(groups).draws(groups.repeat(design.columns.order), values)
        figures = self._summary.figures(draws, self._level).reshape(len(groups), -1, 4)
        for term, block in zip(design.columns.terms, design.blocks, strict=True):
            for group, own in zip(groups.tolist(), figures[:, block].tolist(), strict=True):
                for name, (mean, sd, lower, upper) in zip(term.effects, own, strict=True):
                    place = {"term": names[term.term], "group": design.context.groups[group], "name": name}
                    yield GroupEffect(**place, mean=mean, sd=sd, lower=lower, upper=upper)

    def _panel_draws(self, rows: Window | None) -> PanelDraws:
        if rows is None:
            return self._draws_of(np.arange(len(self._panel.context.groups)))
        groups = rows.design[:, self._panel.columns.numbers[0]].astype(np.int64) - 1
        return self._draws_of(np.unique(groups[groups >= 0]))

    def _draws_of(self, groups: Ints) -> PanelDraws:
        """For these groups, which are in rising order."""
        design, columns, summary = self._panel, self._panel.columns, self._summary
        return PanelDraws(
            columns.terms[0].term,
            columns.numbers[0],
            tuple(Multipliers(columns.whole.slopes[at], design.placement.centres[at]) for at in columns.integrated),
            groups,
            group_moments(design, self._state, summary.point, groups),
            summary.working - summary.point[: design.width],
            summary.noise,
            summary.roots,
        )

    def _dispersion(self) -> Floats:
        return self._panel.scales.dispersion(self._summary.scales)

    def _latest_rows(self) -> Records:
        return super()._latest_rows()[-_PEARSON_ROWS:]

    def _mean_pearson(self, rows: Records, particles: Ints) -> Floats:
        """Each row's squared Pearson residual, averaged over its group's posterior, at the mean coefficients."""
        design, point = self._panel, self._summary.point
        effects = GroupEffects(design, self._state, point, design.columns.groups(rows), design.values(rows))
        predictor = design.outer.observations(rows).times(point[None, : design.width]) + rows.offset
        means = design.family.mean(predictor.T + effects.nodes)
        return effects.average(design.family.pearson(rows.response[:, None], means))

    @cached_property
    def _expansion_error(self) -> float:
        assert self._state.panel
        normal = self._summary.normal
        return normal.error(normal.step(typical_variances(self._panel, self._state)), self._state.panel.observed)

    def _approximation(self) -> Approximation:
        design, state, folded = self._design, self._state, self._state.folded
        # A larger error gets a caveat of its own, since keeping more rows would not reduce it.
        error = self._expansion_error if self._expansion_error < _NOTABLE_ERROR else 0.0
        if design.gaussian or not (folded and state.panel and state.panel.sums):
            return Approximation(error)
        folded_at, folded_rows = folded.over(design.columns).folded_at, state.count - state.kept
        # Format version 1 kept no record of where rows were folded.
        if (unchecked := 1 - (folded_at.weight if folded_at else 0.0) / folded.moments.weight) > 1e-9 or not folded_at:
            return Approximation(error, unchecked * folded_rows)
        # The effects go with the point of expansion.
        point = self._summary.normal.point[None, : self._panel.width]
        raw, slopes = design.raw(point)[0], np.zeros(len(design.columns.keys) + 2)
        slopes[design.basis.columns], slopes[-1] = raw[1:], -1.0
        sums = state.panel.sums.widen(design.columns.places(folded.keys), len(design.columns.keys))
        moved = float(design.summarised(folded_at).residual_squares(point)[0])
        moved += sums.added_squares(raw[0], slopes, self._effects)
        return Approximation(error + displacement_error(moved, folded.moments.weight * state.count / folded_rows))

    def _caveats(self) -> Iterator[Caveat]:
        yield from super()._caveats()
        design, model = self._panel, self._design.model
        terms = [model.term_names[term.term] for term in design.columns.terms]
        if self._expansion_error > _NOTABLE_ERROR:
            message = "The search for the posterior's mode did not settle. Look for an outlier, or for a perfect fit."
            yield Caveat(kind="degenerate", terms=terms, message=message)
        if (error := self._summary.normal.expansion.quadrature_error) > _NOTABLE_ERROR:
            message = (
                f"Some groups of {' and '.join(terms)} are so extreme that integrating their effects out may have left "
                f"an error of about {error:,.2f} posterior sd."
            )
            yield Caveat(kind="rough_integral", terms=terms, message=message)
        if len(self._listed) < len(self._effects):
            message = (
                f"Of the {len(self._effects):,} groups of {' and '.join(terms)}, the {len(self._listed):,} with the "
                "largest effects are listed."
            )
            yield Caveat(kind="groups_unlisted", terms=terms, message=message)
        sds = self._summary.moments(self._summary.scales)[1]
        parts = zip(terms, design.scales.components, strict=True)
        rough = [term for term, part in parts if sds[part.first : part.first + part.order].max() > _ROUGH]
        for term, groups in zip(model.random, self._design.columns.groups, strict=True):
            if not self._design.gaussian and design.context.size < _FEW_ROWS * len(groups):
                rough.append(model.term_names[term.term])
        if rough:
            message = (
                f"The rows say little about the effects of {' and '.join(rough)}, so take their variance components "
                "as rough: with this many groups, those rest on a normal approximation."
            )
            yield Caveat(kind="rough_variance", terms=rough, message=message)
