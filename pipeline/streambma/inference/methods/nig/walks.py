"""What the samplers that walk over models have in common."""

import numpy as np

from streambma.arrays import Flags, Ints
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.search.space import log_priors
from streambma.numerics.compiled import compiled


def starting_models(regression: Regression, count: int, random: np.random.Generator) -> list[Flags]:
    """A start for each chain, from the smallest model to the largest allowed, so that they agree only if they mix."""
    space, models = regression.space, []
    # With too few rows a larger model may be singular.
    for share in np.linspace(0, 0 if regression.basis.underdetermined else 1, count):
        model = space.forced.copy()
        for term in np.flatnonzero(~model & (random.random(len(model)) < share)):
            model[term] = True
            model[term] = np.isfinite(log_priors(space, model[None])[0])
        models.append(model)
    return models


@compiled
def model_columns(starts: Ints, model: Flags) -> Ints:
    columns, count = np.empty(starts[-1], dtype=np.int64), 0
    for term in range(len(model)):
        if model[term]:
            for column in range(starts[term], starts[term + 1]):
                columns[count] = column
                count += 1
    return columns[:count]
