"""Take rows out of moments, and know what rounding has left of them."""

from dataclasses import replace

import numpy as np

from streambma.arrays import Flags
from streambma.numerics.moments import Moments

# Shares of a sum over all rows, the withdrawn ones too: what rounding alone may leave, and what keeps six digits.
_ROUNDING, _SIX_DIGITS = 1e-12, 1e-10
# A column that is left at one whole number is believed, unless the withdrawn values were so many times as large.
_ORDINARY = 1000.0


def without(moments: Moments, rows: Moments, removed: Moments) -> Moments:
    """The `moments` less those of `rows`. `removed` are the moments of all rows taken out so far, these included.

    A column that varied only in the removed rows is made exactly constant, or its rounding error would be fitted.
    """
    left = moments - rows
    if left.weight <= _ROUNDING * removed.weight:
        return Moments.empty(len(left.mean))
    varies = left.scatter.diagonal() > _ROUNDING * (left + removed).scatter.diagonal()
    whole = ~varies & (np.abs(left.mean - left.mean.round()) <= 1e-9)
    mean, scatter = np.where(whole, left.mean.round() + 0.0, left.mean), left.scatter * np.outer(varies, varies)
    return replace(left, mean=mean, remainder=left.remainder * varies, scatter=scatter)


def lost_to_cancellation(moments: Moments, removed: Moments) -> Flags:
    """The columns in which withdrawn values were so extreme that the others have lost their digits."""
    own, whole, mean = moments.scatter.diagonal(), (moments + removed).scatter.diagonal(), moments.mean
    constant = (own == 0) & (mean == mean.round()) & (whole <= removed.weight * _ORDINARY**2 * np.maximum(mean**2, 1.0))
    return np.asarray((own < _SIX_DIGITS * whole) & ~constant)
