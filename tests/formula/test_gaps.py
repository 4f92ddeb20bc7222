"""`missing = "indicator"` against R's glm (tests/reference/analysts.R), and against frames that pandas has filled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA, RejectedRowsWarning
from support.data import dataset, reference
from support.oracle import figures, kinds, simulate
from support.stages import Stages

FORMULA = "y ~ x0 + x1 + g"


def holed(family, rows=3000, start=0):
    frame, random = simulate(family, rows), np.random.default_rng(1)
    for column in ("x0", "x1", "g"):
        frame.loc[(random.random(rows) < 0.2) & (frame.index >= start), column] = None
    return frame


def filled(frame):
    flags = {f"m{at}": 1 * frame[f"x{at}"].isna() for at in (0, 1)}
    return frame.assign(**flags).fillna({"x0": frame["x0"].mean(), "x1": frame["x1"].mean(), "g": "z"})


def test_a_hospital_study_keeps_every_row_and_equals_r():
    formula = "hospdead ~ age + sex + race + income + alb + bili + pafi + glucose + adlp"
    # As R's locale sorts them.
    incomes = [">$50k", "$11-$25k", "$25-$50k", "under $11k"]
    model = OnlineBMA(formula, "binomial", prior="flat", missing="indicator", levels={"income": incomes})
    posterior, answer = model.update(dataset("support2"), batch_size=500).posterior(), reference("analysts")["support2"]
    assert (posterior.n, posterior.rejected) == (9105, 0)
    assert_allclose(figures(posterior)[:, 1:3].T, [answer["estimate"], answer["se"]], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"family": "gaussian"}, 1e-9),
        ({"family": "gaussian", "cluster": "id"}, 1e-8),
        ({"family": "binomial", "method": "offline"}, 1e-6),
        ({"family": "poisson", "keep_rows": 1000}, 0.01),
        ({"family": "multinomial", "keep_rows": 1000}, 0.02),
    ],
    ids=str,
)
def test_a_gap_is_fitted_as_the_mean_beside_a_term_of_its_own_even_if_it_comes_late(settings, tolerance):
    frame = holed(settings["family"], start=1500).assign(id=np.arange(3000) % 100)
    ours = OnlineBMA("y ~ x0 * x1 + g + x0:g", missing="indicator", **settings).update(frame, batch_size=500)
    plain = OnlineBMA("y ~ x0 + m0 + x1 + m1 + g + x0:x1 + x0:g", **settings).update(filled(frame), batch_size=500)
    assert list(ours.posterior().inclusion_probabilities)[:4] == ["x0", "missing(x0)", "x1", "missing(x1)"]
    assert_allclose(figures(ours.posterior())[:, :3], figures(plain.posterior())[:, :3], atol=tolerance)
    assert_allclose(ours.predict(frame[-60:]), plain.predict(filled(frame)[-60:]), atol=tolerance)


def test_no_result_depends_on_where_zero_lies():
    frame = holed("binomial")
    first, second = (
        figures(
            OnlineBMA(FORMULA, "binomial", missing="indicator", keep_rows=800).update(own, batch_size=500).posterior()
        )
        for own in (frame, frame.assign(x0=frame["x0"] + 1997))
    )
    assert_allclose(first[1:], second[1:], atol=1e-5)


def test_the_value_and_its_absence_are_reported_apart():
    frame = holed("gaussian")
    frame["y"] += frame["x1"].isna()
    found = OnlineBMA("y ~ x0 + x1 + x2 + x3 + g", missing="indicator").update(
        frame.assign(x0=simulate("gaussian", 3000)["x0"])
    )
    posterior = found.posterior()
    assert [term for term in posterior.median_model if "x1" in term] == ["missing(x1)"]
    assert "missing(x0)" not in posterior.inclusion_probabilities
    assert ("g[(missing)]" in [row.name for row in posterior.coefficients], kinds(posterior)) == (True, [])


def test_only_named_columns_keep_their_gaps_and_never_the_response():
    frame = {"y": [1, 2, None, 4, 5, 3], "a": [1, None, 2, 3, "lots", 1], "b": [1, 2, 3, None, 5, 2]}
    model = OnlineBMA("y ~ log(a) + b", missing={"a": "indicator"})
    with pytest.warns(RejectedRowsWarning):
        model.update(frame)
    assert [reason[:12] for reason in model.rejections.values()] == ["y is missing", "b is missing", "a is 'lots',"]
    assert 'missing = "impute"' in model.posterior().caveats[0].message


def test_a_worker_agrees_through_a_restart_with_a_closed_factor():
    frame, model = holed("gaussian"), {"formula": FORMULA, "missing": "indicator", "levels": {"g": ["a", "b", "c"]}}
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    stages = Stages(model).feed(rows[:1234]).restart().feed(rows[1234:2000]).feed(rows[2000:], 1)
    assert_allclose(figures(stages.pause()), figures(OnlineBMA(**model).update(frame).posterior()), atol=1e-9)
    assert not [alert for alert in stages.outputs["alerts"] if alert["kind"] == "drift"]


def test_a_column_that_is_constant_but_for_its_gaps_is_constant():
    frame = holed("gaussian").assign(x1=lambda frame: frame["x1"] * 0 + 36.6)
    rows = OnlineBMA(FORMULA, missing="indicator").update(frame).posterior().coefficients
    assert [(row.name, row.status) for row in rows[3:5]] == [("x1", "constant"), ("missing(x1)", "estimated")]


def test_a_method_that_cannot_fill_says_which_can():
    with pytest.raises(InputError, match="needs method adaptive or nig or offline or changing, not online2"):
        OnlineBMA(FORMULA, "binomial", method="online2", missing="indicator")
