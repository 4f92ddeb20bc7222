"""The Python API."""

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from copy import copy
from functools import wraps
from numbers import Integral
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar, get_args

import numpy as np

from streambma.algebra import NormalInverseGamma
from streambma.arrays import Floats
from streambma.config.from_data import resolve
from streambma.config.from_data.survey import Survey
from streambma.config.model import ModelSpec
from streambma.config.stream import WindowRows
from streambma.data.detect import match_columns
from streambma.errors import InputError, RejectedRowsWarning
from streambma.inference.fit import Choice
from streambma.posterior import Posterior
from streambma.results import GroupEffect
from streambma.serving import frames
from streambma.serving.messages import MessageScorer
from streambma.serving.models import Model, ModelSet
from streambma.stream import views
from streambma.stream.session import Session
from streambma.stream.state import NO_KEY
from streambma.values.frames import FrameReader

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from streambma.report.subject import Subject

log = logging.getLogger(__name__)
_SECONDS_A_LINE = 30.0

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Model = TypeVar("_Model", bound="OnlineBMA")


def _locked(
    method: Callable[Concatenate[_Model, _Arguments], _Result],
) -> Callable[Concatenate[_Model, _Arguments], _Result]:
    @wraps(method)
    def alone(model: _Model, /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with model._lock:
            return method(model, *arguments, **options)

    return alone


def _logged_progress(total: int) -> Callable[[int], None]:
    logged_at = time.monotonic()

    def advance(rows: int) -> None:
        nonlocal logged_at
        if time.monotonic() - logged_at > _SECONDS_A_LINE:
            logged_at = time.monotonic()
            log.info("%s of %s rows done", f"{rows:,}", f"{total:,}")

    return advance


def _checked_choice(model: Choice) -> Choice:
    if model not in get_args(Choice):
        raise InputError(f"model must be one of {', '.join(get_args(Choice))}; got {model!r}")
    return model


class OnlineBMA:
    """Bayesian model averaging over the terms of an R-style formula, one batch of rows at a time.

    `settings` are the keys of a config's [model] table. The first frame fixes what `.` stands for,
    and which undeclared columns are factors. A model can be pickled, and threads may share one.

    >>> model = OnlineBMA("y ~ x").update({"x": [1, 2, 3, 4, 5], "y": [2.1, 3.9, 6.2, 7.8, 10.1]})
    >>> model.posterior().median_model
    ['x']
    """

    def __init__(self, formula: str, family: str = "gaussian", **settings: Any) -> None:
        self._spec = ModelSpec.checked({"formula": formula, "family": family, **settings})
        self._session: Session | None = None
        self._lock = threading.RLock()
        self.rejections: dict[int, str] = {}
        """The position and reason of each row that the last `update` could not use."""

    @_locked
    def __getstate__(self) -> dict[str, Any]:
        """By way of the state format, so that a later release can read the pickle."""
        state = {name: value for name, value in vars(self).items() if name != "_lock"}
        return state | {"_spec": self._spec.model_dump(), "_session": self._session and self._session.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _spec=ModelSpec.checked(state["_spec"]))
        self._session = state["_session"] and Session.restore(state["_session"], "the pickled model")

    def update(self, frame: Any, *, batch_size: WindowRows | None = None) -> Self:
        """Learn from a frame: as one window, or cut into windows of `batch_size` rows as the worker does.

        With `batch_size="auto"` the windows grow with the stream, as those of `fit` do.
        A row that cannot be used is counted, listed in `rejections` and announced by a warning.
        """
        if isinstance(batch_size, Integral) and batch_size >= 1:
            batch_size = int(batch_size)
        elif batch_size not in (None, "auto"):
            raise InputError(f'batch_size must be a whole number of at least 1, or "auto"; got {batch_size!r}')
        data = FrameReader(frame)
        rejections = self._learn(data, batch_size)
        if rejections:
            row, reason = next(iter(rejections.items()))
            share = f"{len(rejections):,} of {data.rows:,} rows were not used"
            warnings.warn(f"{share}; the first is row {row}: {reason}", RejectedRowsWarning, stacklevel=2)
        return self

    @_locked
    def posterior(self) -> Posterior:
        """The posterior given every row so far."""
        return Posterior(**vars(self._started().posterior()))

    def predict(self, frame: Any, *, model: Choice = "average", time: float | None = None) -> Floats:
        """Each row's mean response: a value, a probability or an expected count.

        An ordinal or multinomial model gives a column of probabilities for each of the posterior's `outcomes`, and a
        survival model the probability of surviving to `time`.

        `model` is "average" over all models, the "median" probability model, or the "best" one.
        """
        columns = list(self._predict(frame, model, None, time).values())
        if not self._started().engine.coding.family.categorical:
            return columns[0]
        return np.column_stack(columns[: len(self._started().analysis().layout.own_labels)])

    def predict_intervals(
        self, frame: Any, *, model: Choice = "average", level: float | None = None, time: float | None = None
    ) -> dict[str, Floats]:
        """Columns: `mean`, its credible `lower` and `upper`, and a new response's `predictive_lower` and `_upper`.

        An outcome a has `probability[a]`, `lower[a]` and `upper[a]`; a time has `survival`, `lower` and `upper`.
        """
        spec = self._started().engine.spec
        level = (spec if level is None else spec.changed(credible_level=level)).credible_level
        return self._predict(frame, model, level, time)

    @_locked
    def predict_rows(
        self,
        frame: Any,
        *,
        model: Choice = "average",
        level: float | None = None,
        time: float | None = None,
        explain: int = 0,
    ) -> list[dict[str, Any]]:
        """For each row, a dict of what `predict --json` prints. A row that cannot be predicted has only a `reason`.

        `explain` adds that many `contributions`: the terms that move the row's linear predictor most.
        """
        session = self._started()
        models = ModelSet({NO_KEY: Model.of(session.analysis(), _checked_choice(model))})
        return frames.predict_rows(models, MessageScorer(), FrameReader(frame), level, time, explain)

    def merge(self, other: "OnlineBMA") -> Self:
        """Add to this model the rows that `other` has learned from. `other` is left as it was."""
        # One lock at a time, so that two threads that merge in opposite directions cannot wait for each other.
        with other._lock:
            theirs = other._session and other._session.settled()
        if theirs:
            with self._lock:
                session = copy(self._session) or Session(resolve.inherit(self._spec, theirs.engine.spec))
                session.merge(theirs)
                self._session = session
        return self

    @_locked
    def plot(self, kind: str = "coefficients", *, history: Iterable[Posterior] = ()) -> "Figure":
        """One of coefficients, inclusion, models, densities, smooths, calibration, residuals, validation, effects, or
        history of earlier posteriors.
        """
        from streambma.report.plots import plot

        return plot(self._subject(history), kind)

    @_locked
    def report(self, path: str | os.PathLike[str], *, history: Iterable[Posterior] = ()) -> None:
        """Write the HTML file that `streambma report` writes. Earlier posteriors add the plots over time."""
        from streambma.report.document import write_report

        write_report(path, self._subject(history))

    def with_settings(self, **settings: Any) -> Self:
        """A new model with this one's rows under other settings, such as another prior. This one is left as it was."""
        with self._lock:
            session = views.under_settings(self._started(), settings, "the model")
        return self._of(session)

    @_locked
    def summary(self) -> NormalInverseGamma:
        """The rows so far as a distribution that adds and subtracts: the flat prior's posterior. Needs method nig."""
        return views.summary(self._started().analysis())

    @_locked
    def draws(self) -> dict[str, Floats]:
        """Posterior draws by name, each of shape (chain, draw), as ArviZ's `from_dict` takes them."""
        return views.draws(self._started().analysis())

    @_locked
    def group_effects(self) -> list[GroupEffect]:
        """Every group's effects. Of a panel's, a posterior lists only the largest."""
        return views.group_effects(self._started().analysis())

    @_locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state file that `load` and `streambma fit --resume` read."""
        self._started().save(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], key: object = None) -> Self:
        """Read a state file. If it holds a model for each key, say which `key`."""
        session = Session.load(path)
        return cls._of(session.of_key(session.key_named(key, str(path))))

    @classmethod
    def _of(cls, session: Session) -> Self:
        model = cls(**session.engine.spec.model_dump())
        model._session = session
        return model

    @_locked
    def _predict(self, frame: Any, model: Choice, level: float | None, time: float | None) -> dict[str, Floats]:
        session, data = self._started(), FrameReader(frame)
        wanted = session.engine.coding.formula.predictor_columns or data.names[:1]
        columns = data.columns(match_columns(wanted, data.names, "the frame"))
        figures, faults = session.analysis().predict(columns, _checked_choice(model), level, frames.checked_time(time))
        for row, reason in faults.items():
            raise InputError(f"cannot predict row {row} (counting from 0): {reason}; predict_rows goes on without it")
        return figures

    def _subject(self, history: Iterable[Posterior]) -> "Subject":
        from streambma.report.document import subject_of

        earlier = (posterior.to_dict() for posterior in history)
        return subject_of(self.posterior().to_dict(), self._started().analysis(), earlier)

    def _started(self) -> Session:
        if self._session is None:
            raise InputError("the model has seen no rows; call update first")
        return self._session

    @_locked
    def _learn(self, data: FrameReader, batch_size: WindowRows | None) -> dict[int, str]:
        self.rejections = {}
        if not data.rows:
            return {}
        # A copy, so that an error leaves the model as it was.
        session = copy(self._session) or self._first_session(data)
        names = match_columns(session.columns, data.names, "the frame")
        faults = session.feed(
            data.columns(names),
            batch_size,
            categories=lambda name: data.categories(names[name]),
            on_progress=_logged_progress(data.rows),
        )
        if any(cause.kind == "response" for fault in faults.values() for cause in getattr(fault, "causes", ())):
            session.require_every_response()
        self._session, self.rejections = session, {row: str(reason) for row, reason in faults.items()}
        return self.rejections

    def _first_session(self, data: FrameReader) -> Session:
        survey = Survey(self._spec, data.names, "the frame", data.categories)
        survey.add(data.columns(match_columns(survey.columns, data.names, "the frame")))
        return Session(spec := survey.spec(), hints=survey.hints(spec))
