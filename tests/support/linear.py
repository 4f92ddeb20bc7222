"""Small Gaussian regressions, and their posteriors by brute force on the rows themselves."""

import numpy as np
import pandas as pd
import statsmodels.api as sm


def longley():
    """NIST's data, as statsmodels ships it, with the response as `y`."""
    data = sm.datasets.longley.load_pandas()
    return data.exog.assign(y=data.endog)


def small(rows=30, slopes=(0.5, 0.0, -0.3), seed=0):
    """Correlated columns x0, x1, ... on unlike scales, and a response y."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(rows, len(slopes))) + 0.8 * random.normal(size=(rows, 1))
    response = 3 + design @ slopes + random.normal(size=rows)
    return pd.DataFrame(design * (1 + np.arange(len(slopes))) + 2).add_prefix("x").assign(y=response)


def normal_prior(flat, shrunk, response, covariance, variance_prior=(0.0, 0.0)):
    """The log evidence, means and variances when `shrunk`'s slopes are N(0, σ² covariance) and `flat`'s are flat.

    By generalised least squares on the n-by-n covariance of the response. The flat coefficients come first.
    """
    weight = np.linalg.inv(np.eye(len(response)) + shrunk @ covariance @ shrunk.T)
    flat_covariance = np.linalg.inv(flat.T @ weight @ flat)
    projector = weight - weight @ flat @ flat_covariance @ flat.T @ weight
    squares = response @ projector @ response + 2 * variance_prior[1]
    freedom = len(response) - flat.shape[1] + 2 * variance_prior[0]
    log_dets = np.linalg.slogdet(weight)[1] + np.linalg.slogdet(flat_covariance)[1]
    cross = covariance @ shrunk.T
    mean = np.append(flat_covariance @ flat.T @ weight @ response, cross @ projector @ response)
    variance = np.append(np.diag(flat_covariance), np.diag(covariance - cross @ projector @ cross.T))
    return (log_dets - freedom * np.log(squares)) / 2, mean, variance * squares / (freedom - 2)


def mix(parts, log_prior=0.0):
    """The weights, means and standard deviations of a mixture of `normal_prior`'s results."""
    log_evidence, mean, variance = map(np.array, zip(*parts, strict=True))
    weight = np.exp(log_evidence + log_prior - np.max(log_evidence + log_prior))
    weight /= weight.sum()
    return weight, weight @ mean, np.sqrt(weight @ (variance + (mean - weight @ mean) ** 2))


def with_ones(frame, columns):
    return np.column_stack([np.ones(len(frame)), frame[list(columns)]])
