"""What `--set` makes of a command line's words, and how `rank` treats sites' names and their own effects."""

import numpy as np
import pandas as pd
import pytest

from streambma import InputError, OnlineBMA
from streambma.analysis.ranking import Ranking
from streambma.cli.options import model_settings
from streambma.values.frames import FrameReader


@pytest.mark.parametrize(
    ("assignment", "settings"),
    [
        ("cluster=Num_Acc", {"cluster": "Num_Acc"}),
        ("cluster = Crash ID", {"cluster": "Crash ID"}),
        ("weights=2020", {"weights": "2020"}),
        ('cluster="état"', {"cluster": "état"}),
        ("cluster=[stratum, psu.1]", {"cluster": ["stratum", "psu.1"]}),
        ("date_format=%d/%m/%Y", {"date_format": "%d/%m/%Y"}),
        ("formula=y ~ I(g == 'a')", {"formula": "y ~ I(g == 'a')"}),
        ("levels.blood type=[A+,0]", {"levels": {"blood type": ["A+", 0]}}),
        ("levels.ph.ecog=[0, 1]", {"levels": {"ph.ecog": [0, 1]}}),
        ('levels."a=b"=["m", "f"]', {"levels": {"a=b": ["m", "f"]}}),
        ('missing={age = "indicator"}', {"missing": {"age": "indicator"}}),
        ("quasi=true", {"quasi": True}),
        ("prior_sd=1e-1", {"prior_sd": 0.1}),
    ],
)
def test_set_needs_no_quotes(assignment, settings):
    assert model_settings([assignment], {}) == settings


@pytest.mark.parametrize("assignments", [["cluster"], ["levels.g=[a, b"], ["seed=1", "seed=2"]])
def test_what_set_cannot_read_is_refused(assignments):
    with pytest.raises(InputError, match="KEY=VALUE"):
        model_settings(assignments, {})


def roads():
    """Three years of 150 sites, whose means differ from the prediction by a gamma factor with shape 2."""
    random = np.random.default_rng(0)
    site, x, factor = np.arange(150).repeat(3), random.normal(size=150), random.gamma(2, 0.5, 150)
    counts = random.poisson((np.exp(0.5 + 0.5 * x) * factor)[site])
    return pd.DataFrame({"site": [f"Route {number}" for number in site], "x": x[site], "y": counts})


def ranked(formula, frame, ranking_frame=None):
    model = OnlineBMA(formula, "poisson", **{"particles": 200} if "|" in formula else {}).update(frame)
    ranking, data = (
        Ranking(model._started().analysis(), "site"),
        FrameReader(frame if ranking_frame is None else ranking_frame),
    )
    assert ranking.add(data.columns({name: name for name in data.names})) == {}
    return pd.DataFrame(ranking.sites(0.95)[0]).set_index("site"), " ".join(ranking.warnings())


def test_names_that_look_alike_are_one_site_and_near_twins_are_pointed_out():
    frame = roads()
    names = frame["site"].to_numpy(copy=True)
    names[[0, 3, 6, 9]] = "Route\u00a00", "Route  1", "Route 2\u200b", "ROUTE 3"
    sites, warning = ranked("y ~ x", frame, frame.assign(site=names))
    assert list(sites.loc[["Route 0", "Route 1", "Route 2", "Route 3"], "rows"]) == [3, 3, 3, 2]
    assert "'ROUTE 3' and 'Route 3'" in warning


@pytest.mark.parametrize("term", ["(1 | site)", "each(site)"])
def test_a_sites_own_effect_does_not_hide_its_excess(term):
    frame = roads()
    totals = frame.assign(mean=np.exp(0.5 + 0.5 * frame["x"])).groupby("site")[["y", "mean"]].sum()
    # The posterior mean under the true model.
    excess = totals["mean"] * (2 + totals["y"]) / (2 + totals["mean"]) - totals["mean"]
    sites, warning = ranked(f"y ~ x + {term}", frame)
    worst = excess.nlargest(5)
    assert (list(sites.loc[worst.index, "excess"]), warning) == (pytest.approx(list(worst), rel=0.2), "")


def test_a_coefficient_for_each_site_is_refused_or_pointed_out():
    frame = roads()[:90]
    with pytest.raises(InputError, match=r"with \(1 \| site\) in its place"):
        ranked("y ~ site", frame)
    assert "Fit the model without segment" in ranked("y ~ segment", frame.assign(segment=frame["site"]))[1]
