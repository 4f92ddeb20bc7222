"""The models that rows are scored with, one for each key."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from streambma.analysis.analysis import Analysis
from streambma.analysis.predictor import Predictor, figure_names
from streambma.config.model import ModelSpec
from streambma.design.layout import DesignLayout
from streambma.inference.fit import Choice
from streambma.stream.session import Session


class Model(NamedTuple):
    """`predictor` may take a while when it is first called. `update_id` is None for a model from a state file."""

    spec: ModelSpec
    layout: DesignLayout
    predictor: Callable[[], Predictor]
    update_id: str | None = None

    @classmethod
    def of(cls, analysis: Analysis, choice: Choice = "average") -> "Model":
        return cls(analysis.engine.spec, analysis.layout, partial(analysis.predictor, choice))


@dataclass(frozen=True)
class ModelSet:
    """Each row goes to the model of its value of `group_by`. Without that column there is one model, or none yet."""

    by_key: Mapping[str, Model]
    group_by: str | None = None
    # For a pipeline's models: its deployment, and the query that made the rows which they have learned.
    deployment: int = 0
    query: str | None = None

    @classmethod
    def of(cls, session: Session, choice: Choice = "average") -> "ModelSet":
        analyses = {key: session.analysis(key) for key in session.keys}
        usable = {key: Model.of(own, choice) for key, own in analyses.items() if own.summary.informative}
        return cls(usable, session.window.group_by)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """All that is read from a row."""
        names = (name for own in self._layouts for name in own.coding.formula.predictor_columns)
        return tuple(dict.fromkeys([*names, *filter(None, [self.group_by])]))

    @cached_property
    def figure_names(self) -> list[str]:
        """Keys may have seen different outcomes, and then each leaves the others' figures empty."""
        return list(dict.fromkeys(name for own in self._layouts for name in figure_names(own)))

    @property
    def _layouts(self) -> Iterable[DesignLayout]:
        return dict.fromkeys(self.by_key[key].layout for key in sorted(self.by_key))
