"""Which coefficients changed, and when.

A change is one more regressor: a column, times a flag for the rows before some span. Its cross-products are running
sums of the spans', so the changes are selected as terms are, by BIC. A forward search proposes them freely. Each must
then stand against the noise that is left, which allows for unequal variances and for dependence between rows and spans.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Flags, Floats, Ints
from streambma.timeline.dependence import long_run
from streambma.timeline.history import History, Noise

_MOST_CHANGES = 12
# A change needs this many rows on either side, or it could not be told from an outlier.
_LEAST_ROWS = 5
# A change is proposed on this share of the evidence that it needs in the end.
_PROPOSING = 0.7
# Few rows cannot show a mild dependence. After so many independent rows, a step must still stand against twice the
# variance that they show; and at first against this many times as much.
_TELLING_ROWS, _MOST_UNSEEN = 800, 4.0
# Beside a slope, an intercept has changed too only if its own squared z-score is beyond this.
_IMPLIED = 9.0
# Nor has it if the lines before and after cross within this many units of the mean: a tenth of an sd.
_NEAR_THE_MEAN = 0.05
# A boundary may be the true one if its squared z-score is within this of the best.
_PLAUSIBLE = 4.0


class Step(NamedTuple):
    """A working coefficient that changes at the start of a span."""

    span: int
    coefficient: int


class Finding(NamedTuple):
    """`p_value` allows for the search over coefficients and boundaries. `spans` are those at which it may lie."""

    step: Step
    probability: float
    p_value: float
    spans: Ints


@dataclass(frozen=True)
class StepModel:
    """The fit with these steps. Its parameters are the present coefficients, then each step's before less after."""

    search: "ChangeSearch"
    steps: tuple[Step, ...]

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """For each parameter, how many spans it applies to, and the coefficient that it adds to."""
        history = self.search.history
        spans = [len(history)] * history.size + [step.span for step in self.steps]
        return np.array(spans), np.array([*range(history.size), *(step.coefficient for step in self.steps)])

    @cached_property
    def covariance(self) -> Floats:
        """At dispersion 1."""
        history, (spans, coefficients) = self.search.history, self._places
        if not self.steps:
            return history.covariance
        products = self.search.running[np.minimum.outer(spans, spans), coefficients[:, None], coefficients]
        return np.asarray(np.linalg.inv(products + np.diag(history.ridge[coefficients])))

    @cached_property
    def parameters(self) -> Floats:
        return np.asarray(self.covariance @ self.search.running_linear[self._places])

    @cached_property
    def path(self) -> Floats:
        """Each span's coefficients."""
        history = self.search.history
        path = np.tile(self.parameters[: history.size], (len(history), 1))
        for step, size in zip(self.steps, self.parameters[history.size :].tolist(), strict=True):
            path[: step.span, step.coefficient] += size
        return path

    @cached_property
    def noise(self) -> Noise:
        return self.search.history.noise(self.path)

    @cached_property
    def gains(self) -> Floats:
        """By span and coefficient: twice the log-likelihood that one more step there would gain, at dispersion 1."""
        search, (spans, coefficients) = self.search, self._places
        count, own = len(search.history), search.running.diagonal(axis1=1, axis2=2)[:-1]
        cross = search.running[:-1]
        if self.steps:
            cross = search.running[np.minimum.outer(np.arange(count), spans), coefficients].mT
        score = search.running_linear[:-1] - cross @ self.parameters
        variance = own - np.vecdot(cross @ self.covariance, cross)
        usable = search.allowed & (variance > 1e-6 * own + 100 * search.history.ridge)
        for span, coefficient in self.steps:
            usable[:, coefficient] &= np.abs(search.rows_before - search.rows_before[span]) >= _LEAST_ROWS
        return np.asarray(score**2 / np.where(usable, variance, np.inf))

    def without(self, place: int) -> "StepModel":
        return StepModel(self.search, self.steps[:place] + self.steps[place + 1 :])

    def plus(self, step: Step) -> "StepModel":
        return StepModel(self.search, (*self.steps, step))

    def follows_from_slopes(self, place: int, evidence: float) -> bool:
        """Whether this step of a centred intercept is only what steps of slopes at the same time imply.

        When the effect of a 0/1 column changes, the mean response changes with it, but the reported intercept does not.
        """
        history, (span, coefficient) = self.search.history, self.steps[place]
        together = [at for at, step in enumerate(self.steps) if step.span == span]
        if coefficient >= history.basis.leading or len(together) == 1:
            return False
        own, places = history.size + place, history.size + np.array(together)
        if abs(self.parameters[own]) < _NEAR_THE_MEAN * np.abs(self.parameters[places]).max():
            return True
        along = history.basis.origins[coefficient, [self.steps[at].coefficient for at in together]]
        reported = (along @ self.parameters[places]) ** 2 / (along @ self.covariance[np.ix_(places, places)] @ along)
        return bool(reported * evidence < _IMPLIED * self.parameters[own] ** 2 / self.covariance[own, own])

    def evidence(self, place: int, judge: "StepModel") -> float:
        """The squared z-score of one of the steps, against the noise that the steps of `judge` leave."""
        history, noise, (span, coefficient) = self.search.history, judge.noise, self.steps[place]
        at, information = history.size + place, history.diagonal[:, coefficient]
        others = [0, len(history), *(step.span for step in self.steps if step.coefficient == coefficient)]
        sides = slice(max(k for k in others if k < span), span), slice(span, min(k for k in others if k > span))
        # The shorter side decides the step's variance, so this fit's residuals there count most.
        informed = np.array([information[side].sum() for side in sides]) + history.ridge[coefficient]
        squares = np.array([self.noise.squares[side, coefficient].sum() for side in sides])
        local = np.maximum(squares / informed, noise.robust[coefficient]) @ (1 / informed) / (1 / informed).sum()
        gain = self.parameters[at] ** 2 / self.covariance[at, at]
        inflation, freedom = judge.dependence
        within = local * noise.lag_factor[coefficient]
        tail = special.stdtr(freedom[coefficient], -math.sqrt(max(gain, 0.0) / max(within, inflation[coefficient])))
        unseen = min(1 + _TELLING_ROWS * noise.lag_factor[coefficient] / history.sums.rows.sum(), _MOST_UNSEEN)
        return float(min(special.ndtri(max(tail, 1e-300)) ** 2, gain / (within * unseen)))

    @cached_property
    def dependence(self) -> tuple[Floats, Floats]:
        """Each coefficient's variance between spans for a unit of information, and the degrees of freedom of that.

        Where the spans vary no more than their rows explain, the rows' far more precise figure is used.
        """
        history, noise, tested = self.search.history, self.noise, self.search.coefficients
        fitted = 1 + np.bincount([step.coefficient for step in self.steps], minlength=history.size)
        between = long_run(noise.scores, history.diagonal, fitted)
        within = noise.robust * noise.lag_factor
        excess = (between.plain / within - 1) * np.sqrt(between.units / 2)
        shared = np.minimum(excess[tested], 4.0).sum() / math.sqrt(len(tested))
        doubt = ((np.maximum(excess, shared) - 1) / 2).clip(1e-3, 1.0)
        # Correlated rows are worth fewer independent ones, and each step that was searched for uses up several of
        # those.
        independent = history.sums.rows.sum() / noise.lag_factor / (1 + 2 * len(self.steps))
        freedom = np.minimum(between.freedom / doubt, np.maximum(independent, 2.0))
        return within + doubt * np.maximum(between.variance - within, 0.0), freedom


@dataclass(frozen=True)
class ChangeSearch:
    """A `leniency` lowers the squared z-score that a change needs."""

    history: History
    leniency: float = 0.0

    @cached_property
    def running(self) -> Floats:
        """The information of the first 0, 1, 2, ... spans."""
        information = self.history.information
        running = np.zeros((len(information) + 1, *information.shape[1:]))
        # NumPy's cumsum strides through memory, and takes seven times as long over matrices of 80 columns.
        for span, own in enumerate(information):
            np.add(running[span], own, out=running[span + 1])
        return running

    @cached_property
    def running_linear(self) -> Floats:
        return _running(self.history.linear)

    @cached_property
    def coefficients(self) -> Ints:
        """Those that may change: the intercepts and slopes, but not a family's own parameters."""
        basis, every = self.history.basis, np.arange(self.history.size)
        if basis.wiring.family.slopes_by_outcome:
            return every
        return np.append(0, every[1:][~basis.strata & (every[1:] >= basis.leading)])

    @cached_property
    def rows_before(self) -> Floats:
        """Each span's."""
        return _running(self.history.sums.rows)[:-1]

    @cached_property
    def allowed(self) -> Flags:
        rows, allowed = self.history.sums.rows, np.zeros((len(self.history), self.history.size), dtype=np.bool_)
        shorter = np.minimum(self.rows_before, rows.sum() - self.rows_before)
        allowed[:, self.coefficients] = (shorter >= _LEAST_ROWS)[:, None]
        return allowed

    @cached_property
    def _candidates(self) -> int:
        return max(len(self.history) - 1, 1) * len(self.coefficients)

    def choices(self, step: Step, others: tuple[Step, ...]) -> int:
        """Among how many it was picked. A step beside one of the `others` did not have to find its date."""
        return len(self.coefficients) if any(other.span == step.span for other in others) else self._candidates

    def penalty(self, step: Step, others: tuple[Step, ...]) -> float:
        """The squared z-score at which a step is as likely as not."""
        return math.log(max(self.history.sums.rows.sum(), 100.0)) + 2 * math.log(self.choices(step, others))

    @cached_property
    def _rough_variance(self) -> Floats:
        """Each score's variance for a unit of information, from neighbours' differences, which steps leave alone."""
        history = self.history
        sums, information = history.sums, history.diagonal + history.ridge
        departures = history.scores(history.estimate) / information
        weight = 1 / (1 / information[1:] + 1 / information[:-1])
        squares = (departures[1:] - departures[:-1]) ** 2 * weight
        between = np.sort(squares, axis=0)[len(squares) // 2] / special.chdtri(1, 0.5)
        within = sums.differences.sum(axis=0) / history.total.diagonal()
        least = history.least_dispersion / (4 if history.basis.wiring.family.parameters else 1)
        return np.asarray(np.maximum(np.maximum(within, between / 2), least))

    @cached_property
    def _proposed(self) -> StepModel:
        model = StepModel(self, ())
        if len(self.history) < 2:
            return model
        while len(model.steps) < _MOST_CHANGES:
            gains = model.gains / self._rough_variance
            bonus = np.zeros((len(gains), 1))
            bonus[[step.span for step in model.steps]] = 2 * math.log(len(gains))
            step = Step(*divmod(int((gains + bonus * (gains > 0)).argmax()), gains.shape[1]))
            if gains[step] < max(_PROPOSING * (self.penalty(step, model.steps) - self.leniency), 4.0):
                break
            # A slowly moving column can stand in for the intercept, which is the likelier of the two to have changed.
            lead = model.gains[step] - model.gains[step.span, 0]
            if model.gains[step.span, 0] and lead < 2 * math.log(len(self.coefficients)) * self._rough_variance[0]:
                step = Step(step.span, 0)
            model = model.plus(step)
            # A step that was placed before its neighbour was known may have a better place now.
            for other in model.steps[:-1]:
                if other.coefficient == step.coefficient:
                    model = self._moved(model, model.steps.index(other))
        return model

    @cached_property
    def model(self) -> StepModel:
        model = self._proposed
        while model.steps:
            margins = self._margins(model)
            if min(margins) > -self.leniency:
                break
            dropped = model.steps[int(np.argmin(margins))]
            model = model.without(int(np.argmin(margins)))
            for other in model.steps:
                if other.coefficient == dropped.coefficient:
                    model = self._moved(model, model.steps.index(other))
        return model

    def _moved(self, model: StepModel, place: int) -> StepModel:
        rest, coefficient = model.without(place), model.steps[place].coefficient
        gains = rest.gains[:, coefficient]
        return rest.plus(Step(int(gains.argmax()), coefficient)) if gains.any() else model

    def _evidence(self, model: StepModel) -> list[float]:
        """Against the lesser of two noises. With too few steps, what is left of a trend would pass for dependence."""
        judges = [model] if model is self._proposed else [model, self._proposed]
        return [max(model.evidence(place, judge) for judge in judges) for place in range(len(model.steps))]

    def _margins(self, model: StepModel) -> list[float]:
        """Twice the log of each step's posterior odds. Of steps that share a date, the clearest pays for it."""
        pairs = list(zip(model.steps, self._evidence(model), strict=True))
        return [own - self.penalty(step, tuple(other for other, more in pairs if more > own)) for step, own in pairs]

    @cached_property
    def findings(self) -> list[Finding]:
        """In order of time."""
        model, found = self.model, []
        for place, (step, evidence, margin) in enumerate(
            zip(model.steps, self._evidence(model), self._margins(model), strict=True)
        ):
            if model.follows_from_slopes(place, evidence):
                continue
            gains = model.without(place).gains[:, step.coefficient]
            elsewhere = np.minimum(gains / max(gains[step.span], 1e-300) - 1, 0.0) * evidence
            log_odds = margin / 2 + math.log(max(np.exp(elsewhere / 2).sum(), 1.0))
            p_value = min(float(special.chdtrc(1, evidence)) * self._candidates, 1.0)
            found.append(
                Finding(step, float(special.expit(log_odds)), p_value, np.flatnonzero(elsewhere > -_PLAUSIBLE))
            )
        return sorted(found, key=lambda finding: finding.step)


def _running(values: Floats) -> Floats:
    running = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=running[1:])
    return running
