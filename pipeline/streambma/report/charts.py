"""A chart described as plain data. The report draws it with Matplotlib, and the dashboard with Chart.js."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

BLUE, ORANGE, GREY, INK, RED = "#1f6fb5", "#c2570a", "#8a94a0", "#1c2733", "#c2366b"
LINE_COLOURS = (
    *(BLUE, ORANGE, "#2a9d6f", RED, "#7b5cc4", "#b8930b"),
    *("#19a3b8", "#8a5a3c", "#e58ac0", "#5b6673", "#8fb339", "#12306b"),
)

_MOST_TICKS = 6

# A line breaks where its value is None.
Values = Sequence[float | None]


@dataclass(frozen=True)
class Series:
    """A line or a set of points. Given `lower` and `upper`, the band between them is shaded."""

    label: str
    x: Sequence[float]
    y: Values
    colour: str = BLUE
    style: Literal["line", "dashed", "points"] = "line"
    lower: Values = ()
    upper: Values = ()


@dataclass(frozen=True)
class Chart:
    title: str
    x_title: str
    y_title: str
    series: Sequence[Series]
    # Whether x is a time, in milliseconds since 1970.
    timed: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    legend: bool = False


def round_ticks(low: float, high: float) -> list[float]:
    """A few multiples of a round step, between two different bounds."""
    power = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(lead * power for lead in (1, 2, 5, 10, 20) if (high - low) / (lead * power) < _MOST_TICKS - 1)
    return [step * at for at in range(math.ceil(low / step), math.floor(high / step) + 1)]


def ratio_ticks(low: float, high: float) -> list[float]:
    """The same for a logarithmic axis."""
    if high < 8 * low:
        return round_ticks(low, high)
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [[lead * 10.0**power for power in decades for lead in leads] for leads in ((1, 2, 5), (1, 3))]
    choices += [[10.0**power for power in decades if power % stride == 0] for stride in (1, 2, 6, 120)]
    inside = ([ratio for ratio in own if low <= ratio <= high] for own in choices)
    return next(own for own in inside if len(own) <= _MOST_TICKS)
