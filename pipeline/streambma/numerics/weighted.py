"""Weighted sums and cross-products of many rows, in one pass and with no centred copy of them."""

import numpy as np

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled
from streambma.numerics.products import BLOCK_ROWS, add_cross_products, add_sums


def centred_sums(rows: Floats, centre: Floats, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Σ w zzᵀ for each w of `weights`, and Σ v z for each v of `values`, where z is 1 and then a row less `centre`."""
    lower, sums = _lower_sums(*(np.require(part, np.float64, ["C", "W"]) for part in (rows.T, centre, weights, values)))
    return np.tril(lower) + np.tril(lower, -1).mT, sums


@compiled
def _lower_sums(design: Floats, centre: Floats, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    size, total = len(design) + 1, design.shape[1]
    products, sums = np.zeros((len(weights), size, size)), np.zeros((len(values), size))
    block, columns = np.ones((size, BLOCK_ROWS)), np.arange(size)
    for start in range(0, total, BLOCK_ROWS):
        count = min(BLOCK_ROWS, total - start)
        for column in range(len(design)):
            source, target, mean = design[column, start:], block[column + 1], centre[column]
            for row in range(count):
                target[row] = source[row] - mean
        for own in range(len(weights)):
            add_cross_products(block, columns, 0 * size, count, weights[own, start:], products[own])
        for own in range(len(values)):
            add_sums(block, columns, 0 * size, values[own, start : start + count], sums[own])
    return products, sums
