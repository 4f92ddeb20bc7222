"""How far the fitted means move between two posteriors, whose knots and groups may differ."""

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.design import Design
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.methods.smc.summaries import ParticleSummary
from streambma.numerics.splines import spline_basis

_PROJECTION_POINTS = 400


def packed(summaries: ParticleSummary, width: int) -> Floats:
    """The posterior mean as one vector, which `between` can compare with a later one.

    It holds the intercept and stored slopes, each smooth's knots and coefficients, and each random term's effects.
    """
    design, mean = summaries.design, summaries.probability @ summaries.coefficients
    parts = [design.context.basis.stored(mean[: len(design.prior.precision)], width)]
    for curve, part in zip(design.placement.curves, design.prior.components, strict=False):
        parts += [curve.knots, mean[part.coefficients]]
    for index in range(len(design.model.random)):
        parts.append(padded(np.tensordot(summaries.probability, summaries.effects(index), 1).ravel()))
    return np.concatenate(parts)


def between(design: Design, state: SmcState, before: Floats, after: Floats) -> float:
    """Σ w (change in the fitted mean)² between two `packed` estimates. Kept rows represent any past the row limit."""
    columns, pair = design.columns, np.array([unpacked(design, before), unpacked(design, after)])
    if not state.chunks:
        assert state.folded
        return state.folded.over(columns).moments.sum_of_squares(pair[1] - pair[0])
    rows = Records.join(state.chunks, columns.width)
    return in_rows(design, rows, pair, rows.offset[:, None])


def in_rows(design: Design, rows: Records, pair: Floats, offsets: Floats) -> float:
    """Σ w (change in the fitted mean)² over all rows, estimated from these ones.

    `pair` holds two `unpacked` estimates, and `offsets` whatever else each row's predictor includes under each.
    """
    dense, terms = design.columns.expand(design.placement, rows)
    blocks = [dense, *terms]
    slopes = np.split(pair.T[1:], np.cumsum([block.shape[1] for block in blocks]))
    predictor = sum(block @ own for block, own in zip(blocks, slopes, strict=False)) + pair[:, 0] + offsets
    change = np.clip(np.diff(design.model.family.mean(predictor))[:, 0], -1e100, 1e100)
    return float(np.average(change**2, weights=rows.weight) * design.context.size)


def padded(effects: Floats) -> Floats:
    return np.pad(effects, (0, room(len(effects)) - len(effects)))


def room(count: int) -> int:
    """The length to which `count` group effects are padded in a `packed` estimate.

    Estimates of different lengths are not compared, so the padding leaves room for new groups.
    """
    return max(256, 1 << (count - 1).bit_length())


def unpacked(design: Design, estimate: Floats) -> Floats:
    """Convert a `packed` estimate to an intercept and a coefficient for each current expanded column."""
    columns, at = design.columns, design.columns.width + 1
    parts = [estimate[: len(columns.fixed) + 1].copy()]
    for curve, column in zip(design.placement.curves, columns.curved, strict=True):
        knots, own = estimate[at : at + 2 * len(curve.knots)].reshape(2, -1)
        at += 2 * len(knots)
        if not np.array_equal(knots, curve.knots):
            # Knots move during the warm-up. The nearest curve on today's stands in.
            x = np.quantile(curve.knots, np.linspace(0, 1, _PROJECTION_POINTS))
            table = np.column_stack([np.ones(len(x)), (x - x[0]) / np.ptp(x), spline_basis(curve.knots, x)])
            (level, slope), own = np.split(np.linalg.lstsq(table, spline_basis(knots, x) @ own)[0], [2])
            parts[0][[0, column + 1]] += level - slope * x[0] / np.ptp(x), slope / np.ptp(x)
        parts.append(own)
    for keys, centres in zip(columns.group_keys, design.placement.centres, strict=True):
        effects = estimate[at : at + len(keys)].reshape(-1, len(centres)).copy()
        effects[:, 0] += effects @ centres
        parts.append(effects.ravel())
        at += room(len(keys))
    return np.concatenate(parts)
