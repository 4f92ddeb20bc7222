"""Simulated streams, and model averaging by brute force with statsmodels."""

from itertools import compress, product

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, softmax

from streambma import OnlineBMA
from streambma.families import family_class

THETA = 1.5
# Of an ordinal response; and how many times the predictor each multinomial outcome has.
THRESHOLDS, MULTIPLES = (-1.0, 0.3, 1.5), (0.0, 1.0, -0.7)


def glm_family(name):
    """A new one each time: statsmodels keeps a fit's trials in it."""
    families, links = sm.families, sm.families.links
    binomial = {"binomial": links.Logit(), "probit": links.Probit(), "cloglog": links.CLogLog()}
    if name in binomial:
        return families.Binomial(binomial[name])
    if name == "negative-binomial":
        return families.NegativeBinomial(alpha=1 / THETA)
    return families.Poisson() if name == "poisson" else families.Gamma(links.Log())


def simulate(family, rows, seed=0, slopes=(0.6, 0.0, -0.3, 0.12), level_b=0.3):
    """Correlated predictors x0, x1, ..., a factor g with levels a, b and c, and a response y."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(rows, len(slopes))) + 0.5 * random.normal(size=(rows, 1))
    group = random.choice(["a", "b", "c"], rows)
    predictor = 0.2 + design @ slopes + level_b * (group == "b")
    frame = pd.DataFrame(design).add_prefix("x").assign(g=group)
    if family == "survival":
        # The hazard is 2t exp(predictor).
        time, end = np.sqrt(random.exponential(np.exp(-predictor))), random.uniform(0, 2.5, rows)
        return frame.assign(time=np.minimum(time, end), y=1 * (time < end))
    return frame.assign(y=draw_response(family, predictor, random))


def response_of(family):
    return "Surv(time, y)" if family == "survival" else "y"


def draw_response(family, predictor, random):
    draw = {
        "gaussian": lambda: random.normal(predictor),
        "binomial": lambda: random.binomial(1, expit(predictor)),
        "gamma": lambda: random.gamma(2, np.exp(predictor) / 2),
        "poisson": lambda: random.poisson(np.exp(predictor)),
        "negative-binomial": lambda: random.negative_binomial(THETA, THETA / (THETA + np.exp(predictor))),
        "ordinal": lambda: np.digitize(predictor + random.logistic(size=len(predictor)), THRESHOLDS),
        "multinomial": lambda: (np.outer(predictor, MULTIPLES) + random.gumbel(size=(len(predictor), 3))).argmax(
            axis=1
        ),
    }
    return draw[family]()


def brute_force(frame, terms, family, offset=None):
    """Each subset of the terms, its fit, and its BIC weight."""
    models = [list(compress(terms, flags)) for flags in product([0, 1], repeat=len(terms))]
    formulas = ["y ~ " + " + ".join(["1", *model]) for model in models]
    if family == "gaussian":
        fits = [smf.ols(formula, frame).fit() for formula in formulas]
    else:
        fits = [
            smf.glm(formula, frame, family=glm_family(family), offset=offset).fit(tol=1e-12) for formula in formulas
        ]
    return models, fits, softmax([fit.llf - len(fit.params) * np.log(len(frame)) / 2 for fit in fits])


def inclusion(models, weights, terms):
    return {term: sum(weight for model, weight in zip(models, weights, strict=True) if term in model) for term in terms}


def figures(update):
    """The numbers of a posterior, or of its record, as one array: a row a coefficient."""
    record = update if isinstance(update, dict) else update.to_dict()
    return np.array([[row[key] for key in ("pip", "mean", "sd", "lower", "upper")] for row in record["coefficients"]])


def coverage(family, replicates, draw_slopes, level_b):
    """How often the 95% intervals hold the non-zero slopes, new rows' means, and their responses, or strictly so."""
    random, hits = np.random.default_rng(0), {"slopes": [], "means": [], "responses": [], "inside": []}
    for seed in range(replicates):
        slopes = draw_slopes(random)
        frame = simulate(family, 1020, seed, slopes, level_b)
        model, new = OnlineBMA("y ~ .", family, keep_rows=400).update(frame[20:], batch_size=250), frame[:20]
        rows, bounds = model.posterior().coefficients[1:], model.predict_intervals(new)
        predictor = 0.2 + new.iloc[:, : len(slopes)] @ slopes + level_b * (new["g"] == "b")
        mean = predictor if family == "gaussian" else glm_family(family).link.inverse(predictor)
        hits["slopes"] += [row.lower <= slope <= row.upper for row, slope in zip(rows, slopes, strict=False) if slope]
        hits["means"] += list((bounds["lower"] <= mean) & (mean <= bounds["upper"]))
        low, high, outcome = bounds["predictive_lower"], bounds["predictive_upper"], new["y"]
        hits["responses"] += list((low <= outcome) & (outcome <= high))
        hits["inside"] += list((low < outcome) & (outcome < high))
    return {name: float(np.mean(flags)) for name, flags in hits.items()}


def distribution(family):
    """The product's own, under its default link."""
    return family_class(family)(next(iter(family_class(family).links)))


def kinds(posterior):
    return [caveat.kind for caveat in posterior.caveats]


def as_r_lists(posterior):
    """Estimates and sds. polr and coxph have no intercept, and polr's thresholds come last."""
    rows = posterior.coefficients[1:] + posterior.parameters if posterior.parameters else posterior.coefficients
    return np.array([(row.mean, row.sd) for row in rows]).T


def joint_coverage(family, replicates, draw_slopes, level_b):
    """As `coverage`: of the non-zero slopes, and of new rows' probabilities."""
    random, hits = np.random.default_rng(0), {"slopes": [], "means": []}
    for seed in range(replicates):
        slopes = draw_slopes(random)
        frame, multiples = (
            simulate(family, 1020, seed, slopes, level_b),
            MULTIPLES[1:] if family == "multinomial" else [1],
        )
        model = OnlineBMA(f"{response_of(family)} ~ .", family, keep_rows=400).update(frame[20:], batch_size=250)
        truths = zip(
            model.posterior().coefficients[len(multiples) :], np.outer(slopes, multiples).ravel(), strict=False
        )
        hits["slopes"] += [row.lower <= slope <= row.upper for row, slope in truths if slope]
        new = frame[:20]
        predictor = np.array(0.2 + new.iloc[:, : len(slopes)] @ slopes + level_b * (new["g"] == "b"))
        chances = {
            "ordinal": np.diff(expit(np.subtract.outer(THRESHOLDS, predictor)), axis=0, prepend=0, append=1),
            "multinomial": softmax(np.outer(MULTIPLES, predictor), axis=0),
            "survival": np.exp(-(0.7**2) * np.exp(predictor)),
        }[family]
        bounds = model.predict_intervals(new, time=0.7 if family == "survival" else None)
        _, lower, upper = np.reshape(list(bounds.values()), (3, -1, 20))
        hits["means"] += list(((lower <= chances) & (chances <= upper)).ravel())
    return {name: float(np.mean(flags)) for name, flags in hits.items()}
