"""The config's [alerts] table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from streambma.settings import Settings

Share = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1)]

_GAPS = (("leave_below", "enter_above"), ("settled_below", "unstable_above"), ("reject_below", "reject_above"))


class AlertSpec(Settings):
    """Each pair of thresholds has a gap, so that a figure hovering near one raises a single alert."""

    enter_above: Share = 0.75
    """A term enters the model when its inclusion probability rises above this."""
    leave_below: Share = 0.25
    """It leaves when that probability falls below this."""
    sign_sds: Annotated[float, Field(gt=0)] = 3.0
    """A coefficient's sign is clear when its mean is this many posterior sds from 0."""
    settled_below: Annotated[float, Field(gt=0)] = 0.02
    """A window is calm if it moves the predictions by less than this: a probability for a binomial response, and
    otherwise sds of the response."""
    unstable_above: Annotated[float, Field(gt=0)] = 0.04
    """A settled model is `unstable` when a window moves them by more than this."""
    settled_windows: Count = 3
    """The model is `settled` after this many calm windows in a row."""
    drift_p_value: Annotated[float, Field(ge=0, lt=1)] = 0.0005
    """A change raises `drift` if its p-value, which allows for the search, is below this. 0 turns the alert off."""
    drift_windows: Annotated[int, Field(ge=1, le=20)] = 3
    """Accepted for older configs. It has no effect, since a change is looked for however long ago it came."""
    drift_rows: Annotated[int, Field(ge=100)] = 2000
    """Accepted for older configs. It has no effect, since every row counts."""
    excess_p_value: Annotated[float, Field(ge=0, le=0.25)] = 0.002
    """About the chance of a false `excess` alert at one window. A false `deficit` is far rarer. 0 turns both off."""
    excess_windows: Count | None = None
    """An excess or deficit that outlasts this many windows becomes the usual level. The default is 182 windows, or half
    a year if that has at least 26."""
    reject_above: Annotated[float, Field(gt=0, le=1)] = 0.05
    """`reject_rate` is raised when more than this share of the latest rows is rejected."""
    reject_below: Share = 0.025
    """It clears when that share is below this."""
    reject_rows: Count = 100
    """The fewest rows on which that share is judged."""
    quiet_seconds: Annotated[float, Field(ge=0)] = 300.0
    """`feed_quiet` is raised after this many seconds without a row. 0 turns it off."""
    clear_windows: Count = 3
    """The good windows in a row after which `drift`, `reject_rate` or the alert of a caveat clears."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in _GAPS:
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} ({getattr(self, low):g}) cannot exceed {high} ({getattr(self, high):g})")
        return self
