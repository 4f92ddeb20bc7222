"""SAS, Stata and SPSS store dates and times as plain numbers. Only a variable's display format says which they are."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streambma.files.dates import within_calendar
from streambma.values.cells import Cells

_DAY = 86400


class TimeScale(NamedTuple):
    """The seconds in one unit of the stored number, and the day that it counts from. A duration has no origin."""

    seconds: float
    origin: str | None
    is_date: bool = False


_SAS_LANGUAGE = "(EUR|[A-Z]{3})DF"
# Each pattern matches a format's name without its width. The first that matches decides.
_SCALES = {
    "SAS": {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM.*"
        rf"|{_SAS_LANGUAGE}DT": TimeScale(1, "1960-01-01"),
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|JULIAN|WEEK[UVW]"
        rf"|(E|B|IS)8601DA|NLDATE.*|{_SAS_LANGUAGE}(DD|DE|MY|WDX|WKX)": TimeScale(_DAY, "1960-01-01", is_date=True),
        r"TIME|TIMEAMPM|TOD|HHMM|MMSS|(E|B|IS)8601(TM|TZ|LZ)|NLTIM(E|AP)": TimeScale(1, None),
    },
    "Stata": {
        r"%-?t[cC][Hh]+[^DdNnYyJj]*": TimeScale(0.001, None),
        r"%-?t[cC].*": TimeScale(0.001, "1960-01-01"),
        r"%-?t?d.*": TimeScale(_DAY, "1960-01-01", is_date=True),
    },
    "SPSS": {
        r"DATETIME|YMDHMS": TimeScale(1, "1582-10-14"),
        r"[AEJS]?DATE|MOYR|QYR|WKYR": TimeScale(1, "1582-10-14", is_date=True),
        r"[DM]?TIME": TimeScale(1, None),
    },
}


def format_name(display_format: str) -> str:
    """A SAS or SPSS format without its width and decimals: DATE for DATE9."""
    return re.sub(r"[0-9]*\.?[0-9]*$", "", display_format).upper()


def time_scale(program: str, display_format: str) -> TimeScale | None:
    """How to read a variable with this format as a time, or None if it is an ordinary number."""
    name = display_format if program == "Stata" else format_name(display_format)
    return next((scale for pattern, scale in _SCALES[program].items() if re.fullmatch(pattern, name)), None)


def as_times(numbers: pa.Array, scale: TimeScale) -> Cells:
    """Dates or timestamps; or text such as 17:58:00, which a formula can read as a time of day or as a duration."""
    seconds = numbers.to_numpy(zero_copy_only=False).astype(np.float64) * scale.seconds
    absent = np.isnan(seconds)
    # The bounds lie far outside the calendar, and keep the count of microseconds within 64 bits.
    seconds = np.clip(np.where(absent, 0.0, seconds), -1e12, 1e12)
    if scale.origin is None:
        return pa.array(list(map(_clock_text, seconds.tolist())), pa.string(), mask=absent)
    seconds += np.datetime64(scale.origin, "s").astype(np.int64)
    if scale.is_date:
        return within_calendar(pa.array((seconds // _DAY).astype(np.int32), pa.date32(), mask=absent))
    # A float of SPSS's size holds no finer part of a second than this.
    milliseconds = np.round(seconds * 1000).astype(np.int64)
    return within_calendar(pa.array(milliseconds, pa.timestamp("ms"), mask=absent))


def _clock_text(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds), 3), 60)
    text = f"{'-' if seconds < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:06.3f}"
    return text.removesuffix(".000")
