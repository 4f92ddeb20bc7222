"""The commands on ordered outcomes, times, curves, gaps and sites."""

import csv
import io
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streambma import OnlineBMA
from support.commands import fit_json, refusal, streambma
from support.data import dataset, reference
from support.oracle import figures, simulate
from support.stages import Stages


def test_rank_agrees_with_the_empirical_bayes_formula_on_glm_nbs_fit(tmp_path):
    dataset("washington_roads").to_csv(roads := tmp_path / "roads.csv", index=False)
    formula = "Total_crashes ~ lnaadt + speed50 + ShouldWidth04 + offset(log(Length))"
    OnlineBMA(formula, "negative-binomial", prior="flat").update(pd.read_csv(roads)).save(tmp_path / "state")
    ours = pd.read_csv(io.StringIO(streambma("rank", tmp_path / "state", roads, "--by", "ID").stdout))[:20]
    theirs = pd.DataFrame(reference("analysts")["worst_sites"])
    assert list(ours["site"]) == list(theirs["ID"])
    assert_allclose(*(table[["observed", "predicted", "expected"]] for table in (ours, theirs)), rtol=0.003)


def test_rank_estimates_theta_for_a_poisson_model_and_reports_rows_that_it_leaves_out(tmp_path):
    random = np.random.default_rng(0)
    factor, site = random.gamma(2, 0.5, 2000), np.arange(2000).repeat(3)
    frame = pd.DataFrame({"site": [f"=s{number}" for number in site], "y": random.poisson(4 * factor[site])})
    OnlineBMA("y ~ 1", "poisson").update(frame).save(tmp_path / "state")
    (tmp_path / "sites.csv").write_text(frame.to_csv(index=False) + ",3\n=s0,-1\n")
    done = streambma("rank", tmp_path / "state", tmp_path / "sites.csv", "--by", "site", "--json")
    sites = pd.DataFrame(map(json.loads, done.stdout.splitlines()))
    assert ("site is missing" in done.stderr, "y must be a count" in done.stderr, len(sites)) == (True, True, 2000)
    excess = 12 * factor[sites["site"].str[2:].astype(int)] - sites["predicted"]
    assert np.mean((sites["lower"] < excess) & (excess < sites["upper"])) == pytest.approx(0.95, abs=0.015)
    assert sites["upper"][0] == pytest.approx(
        stats.gamma(2 + sites["observed"][0], scale=12 / 14).ppf(0.975) - 12, rel=0.02
    )
    OnlineBMA("y ~ 1").update(frame).save(tmp_path / "state")
    assert "needs a model of counts" in refusal("rank", tmp_path / "state", tmp_path / "sites.csv", "--by", "site")


def test_init_warns_of_the_bias_if_there_are_too_many_gaps_to_impute(tmp_path):
    values = np.random.default_rng(0).normal(size=(120, 21))
    frame = pd.DataFrame(np.where(np.eye(120, 21, 1), np.nan, values)).add_prefix("x").assign(site=range(120))
    frame.to_csv(file := tmp_path / "wide.csv", index=False)
    result = streambma("init", file, "--formula", "x0 ~ . - site", "--set", "cluster=site")
    assert tomllib.loads(result.stdout)["model"]["missing"] == "indicator"
    assert "biases" in result.stderr


def test_init_writes_knots_cut_points_and_the_setting_for_gaps(tmp_path):
    frame = simulate("survival", 900).assign(x1=lambda own: own["x1"].where(own.index % 7 > 0))
    frame.to_csv(file := tmp_path / "times.csv", index=False)
    flags = file, "--formula", "Surv(time, y) ~ curve(x0) + x1", "--family", "survival"
    model = tomllib.loads(streambma("init", *flags).stdout)["model"]
    assert (model["missing"], "knots=c(" in model["formula"], len(model["cut_points"])) == ("impute", True, 19)
    update = Stages(model).feed(frame.astype(object).where(frame.notna(), None).to_dict("records")).pause()
    assert_allclose(figures(update), figures(fit_json(*flags, "--set", "missing=impute")), atol=1e-9)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_passes_end_at_the_exact_answer_when_rows_are_sorted_by_outcome(tmp_path, family):
    frame = simulate(family, 24_000).sort_values("y", ascending=False, kind="stable")
    frame.to_csv(file := tmp_path / "sorted.csv", index=False)
    ours = fit_json(file, "--formula", "y ~ x0 + x1 + g", "--family", family, "--save", tmp_path / "state")
    exact = OnlineBMA("y ~ x0 + x1 + g", family, method="offline").update(frame)
    wanted = figures(exact.posterior())
    assert_allclose(figures(ours)[:, :3], wanted[:, :3], atol=0.02 * wanted[:, 2].max())
    frame[:3].to_csv(file, index=False)
    rows = list(csv.DictReader(io.StringIO(streambma("predict", tmp_path / "state", file).stdout)))
    assert [float(row["probability[1]"]) for row in rows] == pytest.approx(exact.predict(frame[:3])[:, 1], abs=1e-3)


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "survival"])
def test_the_report_plots_and_draws_name_everything(tmp_path, family):
    formula = ("Surv(time, y)" if family == "survival" else "y") + " ~ curve(x0) + each(g)"
    model = OnlineBMA(formula, family).update(simulate(family, 1500), batch_size=500)
    model.report(tmp_path / "report.html")
    page, posterior = (tmp_path / "report.html").read_text(encoding="utf-8"), model.posterior()
    names = [row.name for row in posterior.coefficients + posterior.parameters]
    assert [name for name in [*names, "P(a curve)"] if name not in page or name not in str(posterior)] == []
    draws = model.draws()
    for row in posterior.coefficients[:2]:
        assert draws[row.name].mean() == pytest.approx(row.mean, abs=0.1 * row.sd)
