"""Balanced sampling with unequal inclusion probabilities, and calibration of the sample's weights.

A balanced sample resembles its population far more closely than an independent one does. Design matrices here are
transposed: they have a row for each variable and a column for each observation.
"""

from collections.abc import Sequence

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.numerics.compiled import compiled

# Calibration needs this many drawn rows for each total that it matches.
_ROWS_A_TOTAL = 4
_CALIBRATION_STEPS = 10
_CALIBRATION_RIDGE = 0.01
_LEAST_SHARE = 0.01


def whitening(design: Floats, weight: Floats, ridge: float) -> tuple[Floats, Floats]:
    """R = (ZWZᵀ + ridge I)^(−1/2), and each observation's squared length in RZ.

    The symmetric root makes RZ the same in any order of the columns.
    """
    values, vectors = np.linalg.eigh((design * weight) @ design.T)
    root = (vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]) + ridge)) @ vectors.T
    whitened = root @ design
    return root, np.einsum("ij,ij->j", whitened, whitened)


def inclusion_chances(need: Floats, size: int) -> Floats:
    """Inclusion probabilities proportional to `need`, capped at 1, for a sample of `size` rows.

    They are min(1, c × need), with the c that makes them add up to `size`.
    """
    ranked = np.sort(need)
    # If the k rows of largest need are drawn for certain, the others share the remaining size − k.
    factors = (size - np.arange(size)) / ranked.cumsum()[::-1][:size]
    return np.asarray(np.clip(factors[np.argmax(factors * ranked[::-1][:size] <= 1)] * need, 1e-12, 1.0))


def draw_balanced(traits: Sequence[Floats], chance: Floats, random: np.random.Generator) -> Flags:
    """Flag the rows of a sample with inclusion probabilities `chance`, spread evenly over the `traits`.

    This is systematic sampling in the order of a k-d tree, so each row that is left out has a similar one that is
    drawn. The last trait is scaled up a little, so that the tree splits on it first.
    """
    spread, points = np.array([trait.std() for trait in traits]), np.stack(traits, axis=1)
    scale = 1 / np.where(spread > 1e-9, spread, np.inf)
    scale[-1] *= 1.1
    points *= scale
    order, drawn = tree_order(np.ascontiguousarray(points)), np.empty(len(chance), dtype=np.bool_)
    drawn[order] = np.diff(np.floor(np.append(0.0, chance[order].cumsum()) + random.random())) > 0
    return drawn


def calibrate(
    old: Floats, new: Floats, freedom: Floats, design: Floats, totals: Sequence[tuple[Floats, Floats]]
) -> Floats:
    """Adjust the `new` weights so that they nearly give the `old` ones' Σ w t RzzᵀR, for each whitening R and factor t.

    This is the regression estimator of survey sampling, in which a weight changes in proportion to its `freedom`.
    Its equations are solved by a few conjugate gradient steps, so the products of columns are never formed.
    """
    size, free = len(design), np.flatnonzero(freedom)
    if _ROWS_A_TOTAL * len(totals) * size * (size + 1) / 2 > len(free):
        return new
    chosen, freedom = design[:, free], freedom[free]
    drawn = [(root @ chosen, factor[free]) for root, factor in totals]

    def change(multipliers: Floats) -> Floats:
        parts = [t * np.einsum("ij,ij->j", own @ z, z) for own, (z, t) in zip(multipliers, drawn, strict=True)]
        return np.asarray(freedom * np.sum(parts, axis=0))

    diagonal = np.array([(z**2 * (freedom * t**2)) @ (z**2).T for z, t in drawn])
    diagonal += 1e-9 * diagonal.max(axis=(1, 2), keepdims=True) + 1e-100
    gap = np.array([root @ ((design * ((old - new) * factor)) @ design.T) @ root for root, factor in totals])
    multipliers, direction, before = np.zeros_like(gap), np.zeros_like(gap), 1.0
    for _ in range(_CALIBRATION_STEPS):
        if (now := float(np.vdot(gap, gap / diagonal))) < 1e-12:
            break
        direction, before = gap / diagonal + now / before * direction, now
        moved = change(direction)
        effect = np.array([(z * (moved * t)) @ z.T for z, t in drawn]) + _CALIBRATION_RIDGE * diagonal * direction
        length = now / np.vdot(direction, effect)
        multipliers, gap = multipliers + length * direction, gap - length * effect
    calibrated = new.copy()
    # The floor on a weight is low, because one that was often reached would bias every sample the same way.
    calibrated[free] = np.maximum(new[free] + change(multipliers), _LEAST_SHARE * new[free])
    return calibrated


@compiled
def tree_order(points: Floats) -> Ints:
    """An order of the points in which neighbours are close: the leaves of a k-d tree, from left to right.

    Each node is split at the mean of its widest coordinate. A split at the mean, unlike one at the median, parts the
    two values of a 0/1 column.
    """
    count, width = points.shape
    order, nodes = np.arange(count), [(0 * count, count)]
    sums, squares = np.empty(width), np.empty(width)
    while nodes:
        start, stop = nodes.pop()
        if stop - start < 3:
            continue
        sums[:], squares[:] = 0.0, 0.0
        first = points[order[start]]
        for row in order[start:stop]:
            for axis in range(width):
                gap = points[row, axis] - first[axis]
                sums[axis] += gap
                squares[axis] += gap * gap
        widest, most = 0, 0.0
        for axis in range(width):
            spread = squares[axis] - sums[axis] ** 2 / (stop - start)
            # Rounding must not decide between coordinates that are equally wide.
            if spread > most * (1 + 1e-6) + 1e-12:
                widest, most = axis, spread
        cut, split = first[widest] + sums[widest] / (stop - start) + 1e-9, start
        for place in range(start, stop):
            if points[order[place], widest] <= cut:
                order[split], order[place] = order[place], order[split]
                split += 1
        if most and start < split < stop:
            nodes.append((start, split))
            nodes.append((split, stop))
    return order
