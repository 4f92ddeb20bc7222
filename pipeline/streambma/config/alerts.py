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
    leave_below: Share = 0.25
    sign_sds: Annotated[float, Field(gt=0)] = 3.0
    settled_below: Annotated[float, Field(gt=0)] = 0.02
    unstable_above: Annotated[float, Field(gt=0)] = 0.04
    settled_windows: Count = 3
    drift_p_value: Annotated[float, Field(ge=0, lt=1)] = 0.0005
    drift_windows: Annotated[int, Field(ge=1, le=20)] = 3
    drift_rows: Annotated[int, Field(ge=100)] = 2000
    excess_p_value: Annotated[float, Field(ge=0, le=0.25)] = 0.002
    excess_windows: Count | None = None
    reject_above: Annotated[float, Field(gt=0, le=1)] = 0.05
    reject_below: Share = 0.025
    reject_rows: Count = 100
    quiet_seconds: Annotated[float, Field(ge=0)] = 300.0
    clear_windows: Count = 3

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in _GAPS:
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} ({getattr(self, low):g}) cannot exceed {high} ({getattr(self, high):g})")
        return self
