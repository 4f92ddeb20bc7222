"""Integrate each group's effects out of its rows' likelihood, by adaptive quadrature.

A group's effects are u = Lv with v standard normal, so a row's predictor is xᵀβ + zᵀLv. The entries of L then act as
slopes do, and nothing is lost to cancellation as a variance nears zero. The groups share no rows, so every step is a
sum by group, and the cost is linear in the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.methods.smc.panel.quadrature import Rule
from streambma.numerics.quadratic import Quadratic
from streambma.numerics.stacks import factor, inverse, solve

_MOST_STEPS = 200
# Squared lengths of a Newton step, in sds: one that ends the search, and one whose gain rounding may hide.
_CONVERGED, _SAFE = 1e-8, 1e-3


class Parameters(NamedTuple):
    """The coefficients β, the factor L, and the logs of the family's `own` parameters, such as a Gaussian sd."""

    coefficients: Floats
    own: Floats
    root: Floats


@dataclass(frozen=True)
class GroupedRows:
    """The rows of `count` groups: x is a row of `design`, and z one of `values`.

    The first ones have the family's likelihood and a `weight` each. The rest stand for folded rows, and are normal.
    """

    family: Family
    count: int
    group: Ints
    design: Floats
    values: Floats
    response: Floats
    offset: Floats
    weight: Floats

    def sums(self, left: Floats, right: Floats) -> Floats:
        """Each group's sum of its rows' outer products."""
        return sums_by_group(self.group, self.count, left, right)

    def total(self, values: Floats) -> Floats:
        """Each group's sum of its rows."""
        return np.asarray(self._members @ values)

    def expansion(self, predictor: Floats, own: Floats) -> tuple[Floats, ...]:
        """The weighted log-likelihood, score and curvature, as `Family.expansion` gives them, at each (row, node)."""
        (rows, nodes), size, exact = predictor.shape, 1 + len(own), len(self.weight)
        parts = value, score, curvature = tuple(np.zeros((*[size] * rank, rows, nodes)) for rank in range(3))
        if exact:
            family = self.family.at(np.append(0.0, own))
            found = family.expansion(predictor[:exact].ravel(), self.response[:exact].repeat(nodes))
            for part, each in zip(parts, found, strict=True):
                part[..., :exact, :] = each.reshape(*each.shape[:-1], exact, nodes) * self.weight[:, None]
        residual = self.response[exact:, None] - predictor[exact:]
        precision = np.exp(-2 * own[0]) if self.family.least_squares else 1.0
        squares = precision * residual**2
        value[exact:], score[0, exact:], curvature[0, 0, exact:] = -squares / 2, precision * residual, precision
        if self.family.least_squares:
            score[1], curvature[1, 1] = squares, 2 * squares
            curvature[0, 1] = curvature[1, 0] = 2 * score[0]
        return parts

    @cached_property
    def _members(self) -> sparse.csc_array:
        rows = len(self.group)
        return sparse.csc_array((np.ones(rows), self.group, np.arange(rows + 1)), shape=(self.count, rows))


def sums_by_group(group: Ints, count: int, left: Floats, right: Floats) -> Floats:
    """Σ left ⊗ right over each group's rows, without forming those products."""
    rows, width = left.shape
    places = (group[:, None] * width + np.arange(width)).ravel()
    spread = sparse.csc_array((left.ravel(), places, np.arange(rows + 1) * width), shape=(count * width, rows))
    return np.asarray(spread @ right).reshape(count, width, right.shape[1])


class Integral:
    """Each group's posterior given the parameters: its `nodes` v, as (group, node, effect), and their `probability`."""

    def __init__(self, rows: GroupedRows, at: Parameters, rule: Rule) -> None:
        self._rows, self._at = rows, at
        self._base, self._loadings = rows.design @ at.coefficients + rows.offset, rows.values @ at.root
        (mode, root), (points, weights) = self._modes(), rule
        self.nodes: Floats = mode[:, None] + points @ inverse(root)
        heights, self._score, self._curvature = self._evaluate(self.nodes)
        heights += np.log(weights) + np.sum(points**2, axis=1) / 2
        top = heights.max(axis=1, keepdims=True)
        mass = np.exp(heights - top)
        self.probability: Floats = mass / mass.sum(axis=1, keepdims=True)
        self.value = float(top.sum() + np.log(mass.sum(axis=1)).sum() - np.log(root.diagonal(0, 1, 2)).sum())
        self._share = self.probability[rows.group]
        self._bend = np.vecdot(self._share, self._curvature[0, 0])

    @property
    def mean(self) -> Floats:
        """The posterior mean of each group's effects u."""
        return np.asarray((self.probability[:, None] @ self.nodes)[:, 0] @ self._at.root.T)

    def sensitivity(self) -> Floats:
        """How each group's effects move with β, as (group, effect, coefficient)."""
        root = self._precision_root(self._bend)
        cross = self._rows.sums(self._loadings * self._bend[:, None], self._rows.design)
        return -self._at.root @ solve(root, solve(root, cross), transpose=True)

    def expansion(self) -> Quadratic:
        """The quadratic expansion of the log integral, in the change of β, `own` and L's lower triangle (by rows).

        By Louis's identity the information is the mean curvature less the variance of the score. Those nearly cancel
        in a group with many rows. So v is first made to move with the parameters, as its mode would. That changes
        no integral, turns the mean curvature into its Schur complement, and leaves the score little variance.
        """
        rows, root, (effect, source) = self._rows, self._at.root, np.tril_indices(len(self._at.root))
        information, by_row = self._mean_curvature()
        pull = rows.sums(self._score[0], rows.values)
        own = [rows.total(score)[:, :, None] for score in self._score[1:]]
        scores = [rows.sums(self._score[0], rows.design), *own, pull[:, :, effect] * self.nodes[:, :, source]]
        cross = rows.sums(self._loadings, by_row)
        cross[:, source, np.arange(-len(source), 0)] -= (self.probability[:, None] @ pull)[:, 0, effect]
        precision_root = self._precision_root(self._bend)
        cross = solve(precision_root, cross)
        score = np.concatenate(scores, axis=2) - solve(precision_root, (pull @ root - self.nodes).mT).mT @ cross
        mean = self.probability[:, None] @ score
        for lost in cross, (score - mean) * np.sqrt(self.probability[:, :, None]):
            flat = lost.reshape(-1, len(information))
            information -= flat.T @ flat
        return Quadratic(information, mean.sum(axis=(0, 1)), self.value)

    def _mean_curvature(self) -> tuple[Floats, Floats]:
        """The posterior mean of the curvature with v held fixed.

        Returns the matrix among the parameters, and the cross terms between each row's predictor and the parameters.
        """
        rows, (effect, source) = self._rows, np.tril_indices(len(self._at.root))
        nodes, values, weighted = self.nodes[rows.group], rows.values[:, effect], self._curvature * self._share
        # Between each of a row's predictors, and `own` and L.
        with_root = np.einsum("dnk,nkb->dnb", weighted[0], nodes)[:, :, source] * values
        others = np.concatenate([weighted[:, 1:].sum(axis=3).mT, with_root], axis=2)
        by_row = np.column_stack([rows.design * self._bend[:, None], others[0]])
        squares = (nodes.mT * weighted[0, 0][:, None]) @ nodes
        in_root = np.einsum("ni,nj,nij->ij", values, values, squares[:, source[:, None], source])
        upper = np.vstack([rows.design.T @ by_row, np.pad(others[1:].sum(axis=1), ((0, 0), (rows.design.shape[1], 0)))])
        upper = np.vstack([upper, np.pad(in_root, ((0, 0), (len(upper), 0)))])
        return np.triu(upper) + np.triu(upper, 1).T, by_row

    def _evaluate(self, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        """Each group's log integrand at its nodes, and the rows' derivatives there."""
        predictor = self._base[:, None] + np.einsum("nkq,nq->nk", nodes[self._rows.group], self._loadings)
        value, score, curvature = self._rows.expansion(predictor, self._at.own)
        return self._rows.total(value) - np.sum(nodes**2, axis=2) / 2, score, curvature

    def _precision_root(self, bend: Floats) -> Floats:
        gram = self._rows.sums(self._loadings * bend[:, None], self._loadings)
        return factor(gram + np.eye(len(self._at.root)))

    def _modes(self) -> tuple[Floats, Floats]:
        """Newton's method in all groups at once, each with its own damping. Also the Cholesky factors of curvature."""
        rows, order = self._rows, len(self._at.root)
        mode, step = np.zeros((2, rows.count, order))
        root, reached, length = np.zeros((rows.count, order, order)), np.full(rows.count, -np.inf), np.zeros(rows.count)
        for _ in range(_MOST_STEPS):
            trial = mode + step
            height, score, curvature = self._evaluate(trial[:, None])
            trial_root = self._precision_root(curvature[0, 0, :, 0])
            whitened = solve(trial_root, (rows.total(self._loadings * score[0]) - trial)[:, :, None])
            taken = (height[:, 0] >= reached) | (length < _SAFE)
            mode[taken], root[taken], reached[taken] = trial[taken], trial_root[taken], height[taken, 0]
            step = np.where(taken[:, None], solve(trial_root, whitened, transpose=True)[:, :, 0], step / 4)
            length = np.where(taken, np.sum(whitened**2, axis=(1, 2)), length / 16)
            if not length.max() > _CONVERGED:
                break
        return mode + step, root
