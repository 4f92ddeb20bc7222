"""Independent draws from a posterior that is known in closed form."""

import numpy as np

from streambma.inference.ensemble import Ensemble
from streambma.inference.fit import Details
from streambma.inference.methods.nig.sampled import normal_draws


def simulate(ensemble: Ensemble, chains: int, draws: int, gaussian: bool, random: np.random.Generator) -> Details:
    """Pick a model, then σ², then the coefficients. They come as a sampler would report them."""
    members, count = ensemble.members, chains * draws
    picks = random.choice(len(members.models), count, p=members.probability)
    working, sigma = np.empty((count, members.mode.shape[1])), np.empty(count)
    for pick in np.unique(picks):
        rows, single = np.flatnonzero(picks == pick), ensemble.single(members.models[pick])
        scale = np.ones(len(rows))
        if single.freedom is not None:
            scale = np.sqrt(single.freedom / random.chisquare(single.freedom, len(rows)))
        working[rows] = single.mode + scale[:, None] * normal_draws(single.covariance, len(rows), random)
        sigma[rows] = np.sqrt(single.dispersion) * scale
    others = {"sigma": sigma.reshape(chains, draws)} if gaussian else {}
    if ensemble.details.search != "none":
        others["included"] = members.models[picks.reshape(chains, draws)].astype(float)
    return Details(coefficient_draws=ensemble.basis.raw(working.reshape(chains, draws, -1)), other_draws=others)
