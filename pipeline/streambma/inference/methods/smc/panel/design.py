"""A panel's model in two parts: the outer one, whose coefficients the particles hold, and the integrated terms."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.method import Cells, Context
from streambma.inference.methods.smc.covariance import Component
from streambma.inference.methods.smc.design import AdditiveModel, Design, ExpandedColumns, Placement
from streambma.inference.methods.smc.panel.integral import Parameters
from streambma.inference.methods.smc.prior import ParticlePrior
from streambma.inference.methods.smc.records import Records


class PanelColumns:
    """Where a panel's terms lie in the stored design.

    `integrated` lists the random terms of the large grouping. Their stored column holds each row's group number, from
    1.
    """

    def __init__(self, model: AdditiveModel, cells: Cells) -> None:
        self.whole = ExpandedColumns(model, cells)
        self.integrated = [at for at, term in enumerate(model.random) if (term.term, ()) in cells]
        self.smaller = [at for at in range(len(model.random)) if at not in self.integrated]
        self.terms = [model.random[at] for at in self.integrated]
        self.order = sum(len(term.effects) for term in self.terms)
        self.numbers = [int(self.whole.groups[at][0]) for at in self.integrated]
        smaller = tuple(model.random[at] for at in self.smaller)
        self.outer = ExpandedColumns(replace(model, random=smaller, integrated=len(self.terms)), cells)

    def groups(self, rows: Records) -> Ints:
        """Each row's group, numbered from 0, or −1 for a group that has not been seen."""
        return rows.column(self.numbers[0]).astype(np.int64) - 1


class _OuterDesign(Design):
    @cached_property
    def prior(self) -> ParticlePrior:
        """The outer model's prior, with no block structure and no residual variance.

        Integrating out the large grouping makes the precision dense, and a Gaussian response's variance is part of that
        integral.
        """
        return replace(super().prior, largest=None, residual=None)


class PanelDesign:
    """A panel's design. A `point` lists the outer model's working coefficients, then the parameters of `scales`."""

    def __init__(self, columns: PanelColumns, placement: Placement, context: Context) -> None:
        self.columns, self.placement, self.context = columns, placement, context
        centres = tuple(placement.centres[at] for at in columns.smaller)
        self.outer: Design = _OuterDesign(columns.outer, replace(placement, centres=centres), context)
        self.family, self.width = columns.whole.model.family, 1 + len(self.outer.keys)
        # For the particles, and for what is drawn given them. With one seed, their noise would be the same.
        self.generators = context.random().spawn(2)

    @cached_property
    def scales(self) -> ParticlePrior:
        """The prior of the integrated terms' covariances, and of a Gaussian response's variance."""
        whole = Design(self.columns.whole, self.placement, self.context).prior
        components, first = [], 0
        for at in self.columns.integrated:
            components.append(Component(whole.components[len(self.placement.curves) + at].scale, first))
            first = components[-1].parameters.stop
        return ParticlePrior(
            np.zeros(0), tuple(components), None, whole.residual and replace(whole.residual, first=first)
        )

    @cached_property
    def blocks(self) -> list[slice]:
        """Each integrated term's places among a group's effects."""
        ends = np.cumsum([part.order for part in self.scales.components]).tolist()
        return list(map(slice, [0, *ends], ends))

    def root(self, variances: Floats) -> Floats:
        """For each row of variance parameters, the Cholesky factor of the covariance of a group's effects."""
        root = np.zeros((len(variances), self.columns.order, self.columns.order))
        for part, block in zip(self.scales.components, self.blocks, strict=True):
            root[:, block, block] = part.root(variances)
        return root

    def parameters(self, point: Floats) -> Parameters:
        own = point[-1:] if self.outer.gaussian else point[1 : 1 + len(self.family.parameters)]
        return Parameters(point[: self.width], own, self.root(point[None, self.width :])[0])

    def values(self, rows: Records) -> Floats:
        """What multiplies each of a group's effects, in each row."""
        whole, stored = self.columns.whole, rows.design(self.columns.whole.width)
        return np.hstack([whole.effect_values(self.placement, at, stored) for at in self.columns.integrated])

    @cached_property
    def uncentring(self) -> Floats:
        """Takes a group's effects to those that are reported, whose intercept is at zero of each slope."""
        matrix = np.eye(self.columns.order)
        for at, block in zip(self.columns.integrated, self.blocks, strict=True):
            matrix[block.start, block] -= self.placement.centres[at]
        return matrix
