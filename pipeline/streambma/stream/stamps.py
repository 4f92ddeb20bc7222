"""Correct the timestamps of messages that are stamped ahead. Left as it is, one such message would age all others.

A message is ahead if it is stamped in the future, or if it leaps past the messages before it while those after it go
on from where they were. It counts as sent with the latest message that is not ahead.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats

# A feed warning: the stream's clock has followed timestamps that later messages showed to be ahead.
CLOCK_AHEAD = "clock_ahead"
# This many messages in a row show a clock that is always ahead, or a feed that has gone back to an earlier time.
STEADY = 10


@dataclass(frozen=True)
class SentTimes:
    """What a partition's timestamps have shown so far, in milliseconds."""

    # The latest time that has been believed, and the times before and after its last leap.
    latest: float | None = None
    leap: tuple[float, ...] = (0.0, 0.0)
    # How many of the last timestamps were in the future, and how many of the last rows fell within that leap.
    in_future: int = 0
    within_leap: int = 0


class Corrected(NamedTuple):
    times: SentTimes
    stamps: Floats
    # The first row that shows a leap to have been believed wrongly, and the first after a steady run in the future.
    after_leap: int | None = None
    after_future: int | None = None


def corrected(times: SentTimes, stamps: Floats, now: float, margin: float) -> Corrected:
    """`stamps` has −1 for a row without one. A message may be ahead by `margin`, since no two clocks agree."""
    known = np.flatnonzero(stamps >= 0)
    if not len(known):
        return Corrected(times, stamps)
    own = stamps[known]
    if (latest := times.latest) is None:
        latest = min(float(np.median(own[: 2 * STEADY])), own[0], now)
    reached = np.maximum.accumulate(np.append(latest, own))
    if reached[-1] <= now + margin and np.abs(own - reached[:-1]).max() <= margin and not times.in_future:
        return Corrected(replace(times, latest=float(reached[-1]), within_leap=0), stamps)

    leap, in_future, within_leap = times.leap, times.in_future, times.within_leap
    result, after_leap, after_future = stamps.copy(), None, None
    # The rows of one message share its timestamp, and count as one.
    starts = np.flatnonzero(np.diff(own, prepend=-1)).tolist()
    for start, end, stamp in zip(starts, [*starts[1:], len(own)], own[starts].tolist(), strict=True):
        if stamp > now + margin:
            in_future += 1
            # If every message is ahead, the best that is known is when each was read.
            result[known[start:end]] = latest = max(latest, now) if in_future >= STEADY else latest
            continue
        if in_future >= STEADY and after_future is None:
            after_future = int(known[start])
        in_future = 0
        if stamp > latest + margin:
            following = own[end : end + 2 * STEADY]
            if len(following) >= STEADY and latest - margin <= sorted(following)[len(following) // 2] < stamp - margin:
                result[known[start:end]] = latest
                continue
            leap = float(latest), stamp
        latest = max(latest, stamp)
        within_leap = within_leap + end - start if leap[0] <= stamp + margin < leap[1] else 0
        if within_leap >= STEADY and after_leap is None:
            after_leap = int(known[start])
    return Corrected(SentTimes(float(latest), leap, in_future, within_leap), result, after_leap, after_future)
