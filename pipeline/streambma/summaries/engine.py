"""The operations on summaries: start one, add rows or take them out, age it, merge several, and widen it."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Any, cast

import numpy as np

from streambma.arrays import Ints
from streambma.config.methods.selection import model_prior, search
from streambma.config.model import ModelSpec
from streambma.data.coding import Levels
from streambma.data.rows import Change, Rows
from streambma.design import matrices
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.inference.method import Forgetful, Method, Revisable
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window
from streambma.numerics import rolling
from streambma.numerics.moments import Moments
from streambma.summaries import checking, groupings, recording, streaks, withdrawal
from streambma.summaries.ageing import Ageing
from streambma.summaries.designs import Designs
from streambma.summaries.summary import Summary
from streambma.timeline.recorder import MAX_COLUMNS
from streambma.values.faults import Total


class Engine(Designs):
    """Pure operations on summaries under one model's settings. Each returns a new summary.

    An engine that is `counting_only` counts rows and learns nothing, for when another engine will learn from them.
    `width` is the length of event-time windows in milliseconds, or 0 if windows are cut by row count.
    """

    def __init__(self, spec: ModelSpec, *, counting_only: bool = False, width: int = 0) -> None:
        super().__init__(spec)
        self.ageing = Ageing.of(spec, width)
        self.formula_text = str(self.coding.written)
        self.entry = spec.entry
        self.method = self.entry.build(spec)
        self._counting_only = counting_only

    @cached_property
    def full_method(self) -> Method[Any]:
        """Reads the same state, and fits only the model with every term."""
        return self.entry.build(self.spec.model_copy(update={"prior": "flat"}))

    @cached_property
    def selection(self) -> tuple[ModelPrior, Search]:
        return model_prior(self.spec), search(self.spec)

    def expanding_at(self, point: Estimate | None) -> "Engine":
        """An engine for reading rows again, which expands their log-likelihood at the estimate that they gave."""
        if point is self.expansion_point:
            return self
        engine = copy(self)
        engine.expansion_point, engine._last_context = point, None
        return engine

    def empty(self) -> Summary:
        levels = self.coding.declared_levels
        return self._cleared(Summary(0, 0, 0, levels, Moments.empty(0), None))

    def add(self, summary: Summary, rows: Rows) -> Summary:
        """Learn from one window's rows, which may have other levels. Those with a negative sign are taken out."""
        # An expansion point's coefficients make sense only with all its outcomes.
        outcomes = [self.expansion_point.levels] if self.expansion_point and self.coding.family.categorical else []
        summary = self.widen(summary, rows.present, *outcomes)
        if self._counting_only:
            return replace(summary, count=summary.count + len(rows))
        if self.ageing.by_window and len(rows):
            summary = replace(self._aged(summary, self.ageing.decay, 1), steps=summary.steps + 1)
        summary = replace(summary, streaks=streaks.extended(summary.streaks, self.coding, rows.first_reports))
        added, removed = rows.by_sign()
        summary = reduce(self._with_rows, self.ageing.split_by_age(added), summary)
        if removed is not None:
            summary = replace(
                summary,
                corrections=summary.corrections + int(np.sum(removed.change == Change.REPLACED)),
                withdrawals=summary.withdrawals + int(np.sum(removed.change == Change.WITHDRAWN)),
            )
            summary = reduce(self._without_rows, self.ageing.split_by_age(removed), summary)
        return checking.recorded(self, self.ageing, recording.recorded(self, summary, rows), rows)

    def rebuilt(self, summary: Summary, rows: Rows) -> Summary:
        """The summary learned anew from `rows`, each at the age that it has now. Its counters of events are kept."""
        fresh = replace(self._cleared(self.widen(summary, rows.present)), count=0, outcomes=Total())
        fresh = reduce(self._with_rows, self.ageing.split_by_age(rows), fresh)
        # A record that was corrected has lost its place among these rows, so the timeline stays if it is still sound.
        spoilt = summary.removed and withdrawal.lost_to_cancellation(summary.moments, summary.removed).any()
        if fresh.count != summary.count or spoilt:
            fresh = recording.recorded(self, replace(fresh, timeline=None), rows)
        return checking.recorded(self, self.ageing, fresh, replace(rows, change=None))

    def merge(self, summaries: Sequence[Summary]) -> Summary:
        """The summary of all their rows, under the union of their levels. Rolling windows line up by age."""
        parts = [self.widen(summary, *(other.levels for other in summaries), anew=True) for summary in summaries]
        if self.ageing.by_time and (clocks := [part.clock for part in parts if part.clock is not None]):
            parts = [self._aged_to(part, max(clocks)) for part in parts]
        removed = [part.removed for part in parts if part.removed]
        total = replace(
            parts[0],
            count=sum(part.count for part in parts),
            rejected=sum(part.rejected for part in parts),
            tally=reduce(add, [part.tally for part in parts]),
            outcomes=reduce(add, [part.outcomes for part in parts]),
            windows=sum(part.windows for part in parts),
            moments=reduce(add, [part.moments for part in parts]),
            history=rolling.merged([part.history for part in parts]),
            corrections=sum(part.corrections for part in parts),
            withdrawals=sum(part.withdrawals for part in parts),
            removed=reduce(add, removed) if removed else None,
            streaks=streaks.merged([part.streaks for part in parts]),
            checks=checking.merged(self.layout(parts[0].levels), [part.checks for part in parts]),
            time=max((part.time for part in parts if part.time is not None), default=None),
        )
        if total.informative and (timelines := [part.timeline for part in parts if part.timeline]):
            total = replace(total, timeline=recording.recorder(self, total).merge(timelines))
        states = [part.method for part in parts if part.count]
        if len(states) > 1 and not self.entry.merges:
            raise InputError(
                f"models of method {self.spec.chosen_method} cannot be merged; "
                "give all the rows to one, with update or --resume"
            )
        return replace(total, method=self.method.merge(states, self.context(total))) if total.informative else total

    def widen(self, summary: Summary, *more: Levels, anew: bool = False) -> Summary:
        """The same summary with the declared levels, then its own unless `anew`, then any `more`."""
        levels = self.with_declared(more if anew else [summary.levels, *more])
        return recording.with_first_span(self, self.method, self._with_levels(summary, levels))

    def _with_levels(self, summary: Summary, levels: Levels) -> Summary:
        stored = groupings.stored_layout(layout := self.layout(summary.levels), summary.moments)
        if levels == summary.levels and stored is layout:
            return summary
        layout = self.layout(levels)
        if stored.numbered != layout.numbered:
            # A grouping's columns have become numbers or the reverse, which the spans cannot follow.
            summary = replace(summary, timeline=None)
        method, moments, stored = groupings.regrouped(self.method, summary.method, summary.moments, stored, layout)
        if stored.columns == layout.columns:
            return replace(summary, levels=levels, moments=moments, method=method)
        positions, width = layout.positions(stored.columns), len(layout.columns)
        return self.with_columns_at(replace(summary, levels=levels, moments=moments, method=method), positions, width)

    def with_columns_at(self, summary: Summary, positions: Ints, width: int) -> Summary:
        """Move the stored columns to `positions` among `width`. Any other column was zero in every row so far."""
        with_response = np.append(positions, width), width + 1
        return replace(
            summary,
            moments=summary.moments.widen(*with_response),
            history=tuple(part.widen(*with_response) for part in summary.history),
            method=self.method.widen(summary.method, positions, width),
            removed=summary.removed and summary.removed.widen(*with_response),
            timeline=summary.timeline.widen(positions, width) if summary.timeline and width <= MAX_COLUMNS else None,
            checks=checking.widened(summary.checks, self.layout(summary.levels), positions, width),
        )

    def with_declared(self, many: Sequence[Levels]) -> Levels:
        """Each factor's declared levels, followed by those of `many` in the order of their first appearance."""
        by_factor = zip(self.coding.declared_levels, *many, strict=True)
        return tuple(tuple(dict.fromkeys(sum(names, ()))) for names in by_factor)

    def _with_rows(self, summary: Summary, rows: Rows) -> Summary:
        """Add rows that are all of one age."""
        if self.ageing.by_time and rows.time is not None:
            summary = self._aged_to(summary, float(rows.time.max()))
        window = self.window(rows, summary.levels)
        if self.coding.clustered and rows.cluster is None:
            # With no `cluster` each row is a cluster of its own, in a random bucket.
            window = replace(
                window, cluster=np.random.default_rng((self.spec.seed, summary.count, 1)).random(len(rows))
            )
        summary = replace(summary, count=summary.count + len(rows), outcomes=summary.outcomes + _outcomes(window))
        factor, age = self.ageing.of_rows(rows, summary)
        if age is None:
            return summary
        window = window.scaled(factor)
        new = matrices.moments(self.coding, window)
        summary, state = self._with_moments(summary, age, lambda moments: new + moments), summary.method
        if not summary.moments.weight:
            return summary
        context = self.context(summary)
        if not age:
            return replace(summary, method=self.method.update(state, window, context))
        older = self.method.update(self.method.start(window.design.shape[1]), window, context)
        older = cast(Forgetful[Any], self.method).aged(older, 1.0, age)
        return replace(summary, method=self.method.merge([state, older], context))

    def _without_rows(self, summary: Summary, rows: Rows) -> Summary:
        """Take out rows that are all of one age, at the weights that they have by now."""
        window = self.window(rows, summary.levels)
        left = replace(
            summary, count=summary.count - len(rows), outcomes=summary.outcomes + _outcomes(window.scaled(-1.0))
        )
        factor, age = self.ageing.of_rows(rows, summary)
        if age is None:
            return left
        window = window.scaled(factor)
        gone = matrices.moments(self.coding, window)
        removed = summary.removed + gone if summary.removed else gone
        left = self._with_moments(left, age, lambda moments: withdrawal.without(moments, gone, removed))
        if not left.informative:
            return self._cleared(left)
        state = cast(Revisable[Any], self.method).without(summary.method, window, self.context(summary), age)
        return replace(left, method=state, removed=removed)

    def _with_moments(self, summary: Summary, age: int, change: Callable[[Moments], Moments]) -> Summary:
        if not self.ageing.keep:
            return replace(summary, moments=change(summary.moments))
        history = rolling.changed_at(summary.history, Moments.empty(len(summary.moments.mean)), age, change)
        return replace(summary, moments=reduce(add, history), history=history)

    def _aged_to(self, summary: Summary, now: float) -> Summary:
        """The clock never goes back."""
        if (then := summary.clock) is not None:
            if now <= then:
                return summary
            summary = self._aged(summary, float(self.ageing.factor(then, now)), int(self.ageing.steps(then, now)))
        return replace(summary, clock=now)

    def _aged(self, summary: Summary, factor: float, steps: int) -> Summary:
        moments, history = summary.moments.scaled(factor), summary.history
        if keep := self.ageing.keep:
            history = rolling.aged(history, empty := Moments.empty(len(moments.mean)), factor, steps, keep)
            moments = reduce(add, history, empty)
        state = cast(Forgetful[Any], self.method).aged(summary.method, factor, steps)
        removed = summary.removed and summary.removed.scaled(factor)
        checks = checking.aged(summary.checks, self.ageing, factor, steps)
        return replace(summary, moments=moments, history=history, method=state, removed=removed, checks=checks)

    def _cleared(self, summary: Summary) -> Summary:
        """With its counters, levels and clock, but with nothing learned."""
        width = len(self.layout(summary.levels).columns)
        moments, state = Moments.empty(width + 1), self.method.start(width)
        return replace(summary, moments=moments, method=state, history=(), removed=None, checks=None)


def _outcomes(window: Window) -> Total:
    return Total(float(window.weight.sum()), float(window.weight @ window.response))
