"""Each kind of remedy that a message offers is taken from its text and followed, and must give statsmodels' answer."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

from streambma import InputError, OnlineBMA
from support.oracle import kinds

pytestmark = pytest.mark.filterwarnings("ignore::streambma.RejectedRowsWarning")
ROWS = 1200
_random = np.random.default_rng(0)
X, NOISE = _random.normal(size=(2, ROWS))
_TIME = _random.exponential(np.exp(-0.7 * X))
DATA = pd.DataFrame(
    {
        "x": X,
        "y": 0.7 * X + NOISE,
        "age": np.rint(60 + 14 * X).clip(18, 99),
        "g": _random.choice(["a", "b", "c"], ROWS),
        "hit": 1 * (0.7 * X + _random.logistic(size=ROWS) > 0),
        "count": _random.poisson(np.exp(0.7 * X)),
        "grade": np.digitize(0.7 * X + _random.logistic(size=ROWS), [-1, 0.3, 1.5]),
        "time": np.minimum(_TIME, 1),
        "died": 1 * (_TIME < 1),
    }
)
SOME = DATA.index % 10 == 0
GRADES = np.array(["none", "minor", "serious", "fatal"])


def fit(formula, data, family="gaussian", **settings):
    return OnlineBMA(formula, family, **{"prior": "flat"} | settings).update(data).posterior()


def refusal(*arguments, **settings):
    with pytest.raises(InputError) as caught:
        fit(*arguments, **settings)
    return str(caught.value)


def caveat(posterior, kind):
    (found,) = [each.message for each in posterior.caveats if each.kind == kind]
    return found


def settings_in(message):
    """Every `key = value` that the message offers, as settings."""
    return [tomllib.loads(text) for text in re.findall(r'[a-z_]+(?:\.\w+)? = (?:\[.*?\]|"[^"]*"|true)', message)]


def calls_in(message, function):
    """Every call of this function that the message offers."""
    return re.findall(rf"\b{function}\((?:[^()]|\([^()]*\))*\)", message)


def assert_slope(posterior, theirs, within=0.01):
    """The first slope is within so many standard errors of that of statsmodels' fit, on as many rows."""
    model, ours = theirs.model, posterior.coefficients[1]
    place = 0 if isinstance(model, sm.PHReg | OrderedModel) else 1
    slope, error = np.asarray(theirs.params)[place], np.asarray(theirs.bse)[place]
    assert posterior.n == len(model.endog)
    assert ours.mean == pytest.approx(slope, abs=within * error)
    assert ours.sd == pytest.approx(error, rel=0.03)


def ols(formula, data=DATA):
    return smf.ols(formula, data).fit()


def glm(formula, family, data=DATA, **options):
    return smf.glm(formula, data, family=getattr(sm.families, family)()).fit(**options)


def cox(data=DATA, **options):
    return sm.PHReg(data["time"], data[["x"]], data["died"], **options).fit()


def polr(data=DATA):
    return OrderedModel(data["grade"], data[["x"]], distr="logit").fit(method="bfgs", disp=False)


@pytest.mark.parametrize("labels", [["Alive", "Dead"], ["living", "deceased"], [0, 2]])
@pytest.mark.parametrize("first", [0, 1])
def test_a_status_is_never_guessed(labels, first):
    data = DATA.assign(status=np.array(labels)[DATA["died"]]).sort_values("died", ascending=not first)
    choices = calls_in(refusal("Surv(time, status) ~ x", data, "survival"), "Surv")
    (right,) = [choice for choice in choices if str(labels[1]) in choice]
    assert len(choices) == 2
    assert_slope(fit(f"{right} ~ x", data, "survival"), cox(), 0.1)
    assert_slope(fit("Surv(time, status) ~ x", data, "survival", levels={"status": labels}), cox(), 0.1)


RARE = DATA.assign(died=DATA["died"] * (DATA["time"] < np.sort(DATA["time"])[11]))
RARE["time"] = RARE["time"].clip(upper=np.sort(DATA["time"])[11])


@pytest.mark.parametrize("data", [DATA, RARE], ids=["common", "rare"])
def test_a_status_of_1_and_2_is_read_as_in_r(data):
    posterior = fit("Surv(time, status) ~ x", data.assign(status=data["died"] + 1), "survival")
    assert_slope(posterior, cox(data), 0.1)
    assert posterior.event == "2"
    (reverse,) = settings_in(caveat(posterior, "status_coding"))
    assert_slope(
        fit("Surv(time, status) ~ x", data.assign(status=2 - data["died"]), "survival", **reverse), cox(data), 0.1
    )


def test_rare_events_are_not_dropped_as_typing_errors():
    data = RARE.assign(status=RARE["died"] + 1).sort_values("died")
    model = OnlineBMA("Surv(time, status) ~ x", "survival", cut_points=[0.002]).update(data[:600])
    with pytest.raises(InputError, match=r"Surv\(time, status == 2\)"):
        model.update(data[600:-10])
    for coded in data, data.assign(status=2 * data["died"]):
        message = refusal("status ~ x", coded, "binomial")
        assert "missing_codes" not in message
        assert_slope(fit(f"{calls_in(message, 'I')[-1]} ~ x", coded, "binomial"), glm("died ~ x", "Binomial", data))


def test_one_of_several_outcomes_is_named_as_the_event():
    data = DATA.assign(injury=GRADES[DATA["grade"]])
    choices = calls_in(refusal("injury ~ x", data, "binomial"), "I")
    assert sorted(choices) == sorted(f'I(injury == "{grade}")' for grade in GRADES)
    assert_slope(fit('I(injury == "fatal") ~ x', data, "binomial"), glm("I(1 * (grade == 3)) ~ x", "Binomial"))


def test_an_event_that_comes_first_is_declared():
    data = DATA.assign(state=np.where(DATA["hit"], "sick", "healthy")).sort_values("hit", ascending=False)
    with pytest.raises(InputError) as caught:
        OnlineBMA("state ~ x", "binomial").update(data[:100]).update(data[100:])
    assert_slope(fit("state ~ x", data, "binomial", **settings_in(str(caught.value))[0]), glm("hit ~ x", "Binomial"))


def test_rows_with_no_time_at_risk_are_left_out():
    data = DATA.assign(start=np.where(DATA.index % 40, 0, 1), time=np.where(DATA.index % 40, DATA["time"], 1))
    message = refusal("Surv(start, time, died) ~ x", data, "survival")
    assert settings_in(message) == []
    assert_slope(fit(f"{calls_in(message, 'Surv')[0]} ~ x", data, "survival"), cox(data.query("start == 0")), 0.1)


def test_negative_times_are_left_out():
    data = DATA.assign(time=DATA["time"].mask(SOME, -DATA["time"]))
    (response,) = calls_in(refusal("Surv(time, died) ~ x", data, "survival"), "Surv")
    assert_slope(fit(f"{response} ~ x", data, "survival"), cox(data[~SOME]), 0.1)


@pytest.mark.parametrize("kind", [str, "category"])
def test_text_has_no_order_until_it_is_given_one(kind):
    data = DATA.assign(injury=pd.Series(GRADES[DATA["grade"]]).astype(kind))
    assert 'levels.injury = ["lowest", ..., "highest"]' in refusal("injury ~ x", data, "ordinal")
    listed = "c('none', 'minor', 'serious', 'fatal')"
    assert_slope(fit("injury ~ x", data, "ordinal", levels={"injury": GRADES}), theirs := polr())
    assert_slope(fit(f"factor(injury, levels={listed}, ordered=TRUE) ~ x", data, "ordinal"), theirs)
    assert "with no order" in refusal('ifelse(grade > 1, "high", "low") ~ x', data, "ordinal")


@pytest.mark.parametrize("codes", [[99], [7, 9], [-1]])
def test_a_code_for_unknown_in_an_ordinal_response(codes):
    data = DATA.assign(grade=DATA["grade"].mask(SOME, np.resize(np.repeat(codes, 10), ROWS)))
    (setting,) = settings_in(caveat(fit("grade ~ x", data, "ordinal"), "likely_missing_code"))
    assert_slope(fit("grade ~ x", data, "ordinal", **setting), polr(data[~SOME]))


@pytest.mark.parametrize("stand_in", [300, 300 + DATA.index % 11])
def test_an_age_that_stands_for_everyone_over_89(stand_in):
    data = DATA.assign(age=DATA["age"].mask(DATA["age"] > 89, stand_in))
    message = caveat(fit("y ~ age", data), "likely_missing_code")
    capped = fit(f"y ~ {calls_in(message, 'pmin')[0]}", data)
    # Nobody here is 89, so the stand-in is taken for anything above 88.
    assert_slope(capped, ols("y ~ np.minimum(age, 89)"))
    term, setting = [*calls_in(message, "ifelse"), "age"][0], [*settings_in(message), {}][0]
    assert_slope(dropped := fit(f"y ~ {term}", data, **setting), ols("y ~ age", DATA.query("age <= 89")))
    assert kinds(capped) == kinds(dropped) == []


def test_a_new_missing_code_is_added_to_those_that_are_set():
    data = DATA.assign(hit=DATA["hit"].mask(SOME, np.where(DATA.index % 20, 7, 9)))
    (setting,) = settings_in(refusal("hit ~ x", data, "binomial", missing_codes={"hit": [9]}))
    assert_slope(fit("hit ~ x", data, "binomial", **setting), glm("hit ~ x", "Binomial", data[~SOME]))


def test_responses_that_a_family_cannot_take():
    rate = DATA.assign(rate=DATA["count"] / 4, n=4, share=DATA["grade"] / 4)
    assert_slope(fit("rate ~ x", rate, **settings_in(refusal("rate ~ x", rate, "poisson"))[0]), ols("rate ~ x", rate))
    (trials,) = settings_in(refusal("share ~ x", rate, "binomial").partition("If such")[0])
    assert_slope(fit("share ~ x", rate, "binomial", **trials), glm("grade + I(4 - grade) ~ x", "Binomial"))
    (shifted,) = calls_in(refusal("log(count) ~ x", DATA), "log1p")
    assert_slope(fit(f"{shifted} ~ x", DATA), ols("np.log1p(count) ~ x"))
    assert "log1p" not in refusal("log(y) ~ x", DATA)
    message = refusal("count ~ x", DATA, "gamma")
    assert_slope(fit(f"{calls_in(message, 'I')[0]} ~ x", DATA, "binomial"), glm("I(1 * (count > 0)) ~ x", "Binomial"))
    assert fit(f"{calls_in(message, 'ifelse')[0]} ~ x", DATA, "gamma").n == (DATA["count"] > 0).sum()


def test_text_that_stands_for_a_number():
    data = DATA.assign(years=DATA["age"].astype(object).mask(DATA["age"] < 45, "<45"))
    (response,) = calls_in(refusal("years ~ x", data), "ifelse")
    assert_slope(fit(f"{response.replace('NUMBER', '40')} ~ x", data), ols("np.where(age < 45, 40, age) ~ x"))
    (term,) = calls_in(caveat(fit("y ~ years", data), "rejected_rows"), "ifelse")
    assert_slope(
        fit(f"y ~ {term.replace('> 89', '<45').replace('90', '40')}", data), ols("y ~ np.where(age < 45, 40, age)")
    )


def test_rows_lost_to_gaps():
    data = DATA.assign(age=DATA["age"].mask(SOME, np.nan), z=DATA["time"].mask(SOME, np.nan))
    message = caveat(fit("y ~ x + z", data), "rejected_rows")
    assert ("take z out of the formula" in message, "'.'" in message) == (True, False)
    filled = data.assign(gap=1 * SOME, z=data["z"].fillna(data["z"].mean()))
    assert settings_in(message) == [{"missing": "impute"}]
    assert fit("y ~ x + z", data, missing="impute").n == len(data)
    assert_slope(fit("y ~ x + z", data, missing="indicator"), ols("y ~ x + z + gap", filled))
    assert_slope(fit("y ~ z", data, missing="indicator"), ols("y ~ z + gap", filled))
    assert_slope(fit("y ~ x", data, missing="indicator"), ols("y ~ x"))
    assert "every term that uses z" in caveat(fit("y ~ x * log(z)", data), "rejected_rows")
    # Imputing is not offered where it would be refused, or would keep no row.
    assert settings_in(caveat(fit("hit ~ z", data, "binomial", method="online2", prior="bic"), "rejected_rows")) == []
    assert settings_in(caveat(fit("y ~ z + offset(z)", data), "rejected_rows")) == []


def test_levels_that_are_unlisted_or_spelt_in_two_ways():
    theirs = ols("y ~ g")
    assert "open_factors" in caveat(fit("y ~ g", DATA, levels={"g": ["a", "b"]}), "rejected_rows")
    assert_slope(fit("y ~ g", DATA, levels={"g": ["a", "b"]}, open_factors=["g"]), theirs)
    data = DATA.assign(g=DATA["g"].mask(SOME, DATA["g"].str.upper()))
    for formula in "y ~ g", "y ~ factor(g)":
        assert_slope(fit(formula, data, **settings_in(caveat(fit(formula, data), "similar_levels"))[0]), theirs)


def test_a_baseline_with_one_outcome_is_replaced():
    data = DATA.assign(hit=DATA["hit"] * (DATA["g"] != "a"))
    (setting,) = settings_in(caveat(fit("hit ~ g", data, "binomial"), "separated"))
    posterior, theirs = fit("hit ~ g", data, "binomial", **setting), glm("hit ~ g", "Binomial", data.query("g != 'a'"))
    # The prior on the separated level is worth two events, which the baseline's 400 rows make up: 2 / (400 / 4).
    assert abs(posterior.coefficients[2].mean) == pytest.approx(abs(theirs.params.iloc[1]), abs=0.02)
    assert posterior.coefficients[2].sd == pytest.approx(theirs.bse.iloc[1], rel=0.01)


@pytest.mark.parametrize(
    ("date_format", "write"),
    [
        ("epoch-s", lambda times: times.astype("int64")),
        ("epoch-ms", lambda times: times.astype("int64") * 1000),
        ("epoch-us", lambda times: times.astype("int64") * 1e6),
        ("excel", lambda times: times.astype("int64") / 86400 + 25569),
        ("%Y%m%d%H%M%S", lambda times: times.dt.strftime("%Y%m%d%H%M%S")),
    ],
)
def test_numbers_are_not_dates_until_their_format_is_set(date_format, write):
    seconds = 1_701_011_200 + np.rint(DATA["x"] * 2000) * 1000
    data = DATA.assign(t=write(seconds.astype("int64").astype("datetime64[s]")), days=seconds / 86400)
    assert {"date_format": date_format} in settings_in(refusal("y ~ days(t)", data))
    assert_slope(fit("y ~ days(t)", data, date_format=date_format), ols("y ~ days", data))


def test_dates_and_times_that_are_written_otherwise():
    dates = pd.Timestamp("2024-06-15") + pd.to_timedelta(np.rint(DATA["x"] * 30), "D")
    data = DATA.assign(d=dates.dt.strftime("%d/%m/%Y"), days=np.rint(DATA["x"] * 30), clock=DATA["grade"] * 500 + 58)
    assert "setting date_format" in caveat(fit("y ~ month(d)", data), "rejected_rows")
    assert_slope(fit("y ~ days(d)", data, date_format="dmy"), ols("y ~ days", data))
    assert_slope(fit(f"y ~ {calls_in(refusal('y ~ hour(clock)', data), 'I')[0]}", data), ols("y ~ I(5 * grade)"))
    (term,) = calls_in(refusal("y ~ d", data.assign(d=dates)), "days")
    assert_slope(fit(f"y ~ {term}", data.assign(d=dates)), ols("y ~ days", data))


def test_overdispersion():
    data = DATA.assign(count=np.random.default_rng(1).negative_binomial(1, 1 / (1 + np.exp(1 + 0.7 * X))))
    wider, quasi = settings_in(caveat(fit("count ~ x", data, "poisson"), "overdispersed"))
    assert_slope(fit("count ~ x", data, **wider), smf.negativebinomial("count ~ x", data).fit(disp=False), 0.05)
    assert_slope(fit("count ~ x", data, "poisson", **quasi), glm("count ~ x", "Poisson", data, scale="X2"))


def test_weights_of_a_survey():
    data = DATA.assign(w=DATA["time"] * 300 + 10)[:500]
    assert "as sampling_weights" in caveat(fit("y ~ x", data, weights="w"), "survey_weights")
    assert_slope(
        fit("y ~ x", data, sampling_weights="w"), smf.wls("y ~ x", data, weights=data["w"]).fit(cov_type="HC3")
    )


def test_a_level_that_stands_out_is_selected_alone():
    data = DATA.assign(site=[f"s{row % 60}" for row in range(ROWS)], y=NOISE + 1.5 * (DATA.index % 60 == 7))
    (term,) = calls_in(caveat(fit("y ~ site", data, prior="bic"), "level_stands_out"), "each")
    assert fit(f"y ~ {term}", data, prior="bic").median_model == ["site[s7]"]


def test_knots_and_cut_points_that_the_rows_have_left_behind():
    data = DATA.assign(y=X**2 + NOISE / 10)
    (term,) = calls_in(
        caveat(fit("y ~ curve(x, knots=c(2, 2.1, 2.2))", data), "narrow_knots").partition("as in")[2], "curve"
    )
    model = OnlineBMA(f"y ~ {term}").update(data)
    assert "narrow_knots" not in kinds(model.posterior())
    knots = [float(knot) for knot in re.findall(r"-?[\d.]+", term)]
    truncated = [np.maximum(X - knot, 0) ** 3 - np.maximum(X - knots[-1], 0) ** 3 for knot in knots[:-1]]
    # The natural cubic spline's basis in Hastie, Tibshirani and Friedman, equation 5.4.
    scaled = np.transpose(truncated) / (knots[-1] - np.array(knots[:-1]))
    basis = np.column_stack([np.ones(ROWS), X, scaled[:, :-1] - scaled[:, -1:]])
    assert model.with_settings(prior="flat").predict(data) == pytest.approx(sm.OLS(data["y"], basis).fit().predict())
    data = DATA.assign(time=DATA["time"] ** 3)
    coarse = fit("Surv(time, died) ~ x", data, "survival", cut_points=[0.9])
    assert "(0,0.9]" in caveat(coarse, "coarse_baseline")
    fine = fit("Surv(time, died) ~ x", data, "survival", cut_points=np.geomspace(1e-6, 0.9, 20))
    # A fifth of a standard error is what tests/families/test_survival.py allows between this model and Cox's.
    assert_slope(fine, theirs := cox(), 0.2)
    assert abs(coarse.coefficients[1].mean - theirs.params[0]) > 2 * theirs.bse[0]


def test_an_approximate_fit_is_made_exact_by_keeping_rows():
    data = DATA.sort_values("hit")
    rough = OnlineBMA("hit ~ x", "binomial", prior="flat", keep_rows=0).update(data, batch_size=100).posterior()
    assert "Raise keep_rows" in caveat(rough, "approximate")
    exact = OnlineBMA("hit ~ x", "binomial", prior="flat", keep_rows=ROWS).update(data, batch_size=100).posterior()
    assert_slope(exact, glm("hit ~ x", "Binomial"))


def test_a_baseline_that_the_formula_fixes_is_replaced_in_the_formula():
    data = DATA.assign(hit=DATA["hit"] * (DATA["g"] != "a"))
    message = caveat(fit('hit ~ factor(g, levels=c("a", "b", "c"))', data, "binomial"), "separated")
    posterior = fit(f"hit ~ {message.rpartition('as with ')[2][:-1]}", data, "binomial")
    assert [row.status for row in posterior.coefficients] == ["estimated", "separated", "estimated"]


def test_counts_of_successes_and_events_with_an_offset():
    (response,) = calls_in(refusal("grade ~ x", data := DATA.assign(trials=4), "binomial"), "cbind")
    assert_slope(fit(f"{response} ~ x", data, "binomial"), theirs := glm("grade + I(4 - grade) ~ x", "Binomial"))
    data = DATA.assign(p=DATA["grade"] / 4, n=4)
    assert_slope(
        fit(f"{refusal('cbind(p, n) ~ x', data, 'binomial').split('write ')[2].split('.')[0]} ~ x", data, "binomial"),
        theirs,
    )
    data = DATA.assign(time=DATA["time"] ** 2, event=DATA["died"])
    message = caveat(fit("died ~ x + offset(log(time))", data, "poisson"), "constant_hazard")
    assert_slope(fit(f"{calls_in(message, 'Surv')[0]} ~ x", data, **settings_in(message)[0]), cox(), 0.2)


@pytest.mark.parametrize(
    ("term", "same_as"),
    [
        ("x^2", "I(x ** 2)"),
        ("x > 0", "I(x > 0)"),
        ("min(x, 0)", "np.minimum(x, 0)"),
        ("C(g, Sum)", "g"),
        ("relevel(factor(grade), 2)", "C(grade)"),
        ("difftime(later, earlier)", "age"),
        ("notna(z)", "z.notna()"),
        ("g.isin(['a', 'b'])", "I(g == 'c')"),
        ("sqr(age)", "np.sqrt(age)"),
        ("clock", "C(age % 24)"),
        ("I(clock + 0)", "I(age % 24)"),
    ],
)
def test_a_term_that_is_refused_comes_with_one_that_means_what_was_meant(term, same_as):
    earlier = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index, "D")
    data = DATA.assign(earlier=earlier, later=earlier + pd.to_timedelta(DATA["age"], "D"), z=DATA["x"].mask(SOME))
    data["clock"] = [f"{age % 24:.0f}:{row % 60:02}" for row, age in DATA["age"].items()]
    offered = re.split(r"write |as in |did you mean ", refusal(f"y ~ {term}", data))[-1]
    model = OnlineBMA(f"y ~ {re.split(r'[?]| in its place| for a time', offered)[0]}", prior="flat").update(data)
    assert model.predict(data) == pytest.approx(ols(f"y ~ {same_as}", data).predict())
