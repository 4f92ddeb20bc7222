"""What the engine needs to know of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from streambma.config.methods.settings import CommonSettings
from streambma.inference.method import Method

Own = TypeVar("Own", bound=CommonSettings)


@dataclass(frozen=True, kw_only=True)
class MethodEntry(Generic[Own]):
    """The fields of `settings` become keys of the [model] table. `build` and `check` get that table."""

    settings: type[Own]
    build: Callable[[Own], Method[Any]]
    state_type: type
    # Why the settings do not suit it, if they do not, in words that follow "method <name>".
    check: Callable[[Own], str | None] = lambda _: None
    priors: tuple[str, ...] = ("bic", "flat", "normal")
    # By the caveat's kind, what to do about it, where that differs from the usual.
    remedies: Mapping[str, str] = field(default_factory=dict)
    merges: bool = True
    # Each Kafka partition keeps a state of its own. If not, one owner gets all the windows.
    partitioned: bool = True
    # It is `Forgetful`, and so takes `forgetting`, `rolling_windows` and `half_life`.
    forgets: bool = False
    # It takes `dependence = "serial"` and `forgetting = "auto"`, and gives the posterior of a period.
    follows_time: bool = False
    # It is `Revisable`, and so takes records with ids.
    withdraws: bool = False
    # It summarises rows at `Context.expansion_point`, so that reading them again removes its error.
    rereads: bool = False
    # Its posterior does not rest on how the rows were cut into windows, so `rows = "auto"` may let those grow.
    any_windows: bool = False
    # It fits one model, whose terms may be penalised, and selects nothing.
    additive: bool = False
    # It follows only the models that it chose early on, so its state cannot be read under the flat prior.
    fixed_pool: bool = False
    # It needs nothing but the stream's moments, which hold a least-squares likelihood exactly.
    exact: bool = False
    # It takes the joint families; numbers with gaps; each(); and `cluster` and `sampling_weights`.
    joins: bool = False
    fills: bool = False
    splits: bool = False
    clusters: bool = False
