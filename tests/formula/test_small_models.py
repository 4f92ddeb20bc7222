"""Small models drawn at random. Each must give finite figures or an InputError, through a model's whole life."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from streambma import InputError, OnlineBMA
from streambma.families import FAMILIES
from support.oracle import draw_response

pytestmark = pytest.mark.filterwarnings("ignore::streambma.RejectedRowsWarning")
MODELS_PER_FAMILY = 25
TERMS = (
    ["x0", "x1", "x2"],
    ["g0", "g1", "g2"],
    ["log(z)", "I(x0 > 0)", "flag", "cut(x1, c(-Inf, 0, Inf))", "factor(k)", "hour(clock)"],
    ["x0:x1", "x0:g0", "g0:g1", "curve(z, k=3)", "poly(x2, 2)", "each(g2)", "offset(x2 / 10)", "strata(g1)"],
)


def draw_frame(random, family, rows, levels):
    frame = pd.DataFrame(random.normal(size=(rows, 3))).add_prefix("x")
    for column in TERMS[1]:
        frame[column] = random.choice(levels, rows)
    frame = frame.assign(z=random.gamma(2, size=rows), flag=random.random(rows) < 0.5, k=random.integers(3, size=rows))
    frame = frame.assign(w=random.integers(1, 4, rows), unit=random.integers(30, size=rows))
    frame["clock"] = [f"{hour}:30" for hour in random.integers(24, size=rows)]
    frame["y"] = draw_response("binomial" if family == "survival" else family, frame["x0"].to_numpy() / 2, random)
    frame["time"] = random.exponential(2, rows).round(random.choice([0, 6]))
    for column in random.choice(["x0", "x1", "z", "g0", "g1"], random.integers(3), replace=False):
        frame[column] = frame[column].mask(random.random(rows) < 0.2)
    return frame


def draw_settings(random, family):
    """Zero to three terms of each kind, though mostly few."""
    counts = random.choice(4, len(TERMS), p=[0.5, 0.3, 0.1, 0.1])
    terms = [term for kind, count in zip(TERMS, counts, strict=True) for term in random.choice(kind, count, False)]
    terms = [term for term in terms if family == "survival" or "strata" not in term]
    settings = {
        "formula": f"{'Surv(time, y)' if family == 'survival' else 'y'} ~ {' + '.join(terms) or 1}",
        "family": family,
        "missing": str(random.choice(["reject", "indicator", "impute"])),
        "prior": str(random.choice(["bic", "flat"])),
        "keep_rows": int(random.choice([40, 10_000])),
        "levels": {column: ["b", "a"] for column in TERMS[1] if random.random() < 0.5},
    }
    if weights := random.choice(["", "", "weights", "sampling_weights"]):
        settings[str(weights)] = "w"
    return settings | ({"cluster": "unit"} if random.random() < 0.3 else {})


def live(seed, family):
    random = np.random.default_rng([seed, list(FAMILIES).index(family)])
    settings, rows = draw_settings(random, family), random.choice([3, 130, 130, 130])
    first, later = draw_frame(random, family, rows, ["a", "b"]), draw_frame(random, family, 70, ["a", "b", "c"])
    model = OnlineBMA(**settings).update(first, batch_size=50)
    before = model.posterior()
    declared = [["b", "a", "c"], ["c", "b", "a"], ["a", "b"], ["b"]][random.integers(4)]
    model = pickle.loads(pickle.dumps(model)).with_settings(levels=dict.fromkeys(settings["levels"], declared))
    assert model.posterior().n == before.n
    after = model.update(later, batch_size=50).posterior()
    assert after.n + after.rejected == rows + 70
    for posterior in before, after:
        json.dumps(posterior.to_dict(), allow_nan=False)
        assert str(posterior)
    complete = first.dropna()[:5]
    if len(complete):
        assert np.isfinite(model.predict(complete, time=1 if family == "survival" else None)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_every_small_model_gives_a_result_or_an_input_error(family):
    refusals = []
    for seed in range(MODELS_PER_FAMILY):
        try:
            live(seed, family)
        except InputError as error:
            refusals.append(str(error))
        except Exception as error:
            error.add_note(f"live({seed}, {family!r})")
            raise
    # Refusing everything would pass too.
    assert len(refusals) < MODELS_PER_FAMILY / 2, refusals
