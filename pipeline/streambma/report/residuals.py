"""The calibration plot and the cumulative residual (CURE) plots, from an update's residuals."""

import numpy as np

from streambma.families import FAMILIES, family_class
from streambma.report.charts import GREY, Chart, Series
from streambma.report.names import Names
from streambma.report.subject import Section, Subject
from streambma.report.tables import Record

_SDS = 2.0


def calibration(subject: Subject) -> Section:
    update, charts = subject.update, []
    quantity = _words(update)[0]
    for own in (own for own in update.get("residuals", ()) if own["term"] is None):
        order = np.argsort(own["expected"], kind="stable")
        expected, observed, sd = (np.array(own[part])[order] for part in ("expected", "observed", "sd"))
        places, lower, upper = expected.tolist(), (expected - _SDS * sd).tolist(), (expected + _SDS * sd).tolist()
        series = [
            Series("if the model fits", places, places, GREY, "dashed", lower, upper),
            Series("observed", places, observed.tolist(), style="points"),
        ]
        charts.append(Chart("", f"expected {quantity}", f"observed {quantity}", series))
    hint = (
        "The rows are grouped by what the model with every term predicts for them. If it fits, about 19 points in 20 "
        "lie in the band. With very many rows, a point can lie outside it and still be too near the line to matter."
    )
    return Section("calibration", "Calibration", hint, charts)


def cumulative(subject: Subject) -> Section:
    """The band is Hauer and Bamfo's (1997), for a sum that must end near 0."""
    update, names, charts = subject.update, Names(subject.update), []
    for own in update.get("residuals", ()):
        rows = np.array(own["rows"])
        total = (rows * np.subtract(own["observed"], own["expected"])).cumsum()
        variance = np.square(rows * own["sd"]).cumsum()
        reach = _SDS * np.sqrt(variance * (1 - variance / (variance[-1] or 1.0)))
        series = [
            Series(
                "if the model fits", own["value"], [0.0] * len(rows), GREY, "dashed", (-reach).tolist(), reach.tolist()
            ),
            Series("observed less expected", own["value"], total.tolist()),
        ]
        if own["term"] is None:
            title, axis = "The prediction", _words(update)[1]
        else:
            title, axis = names.term(own["term"]), names.unit(own["term"]) or names.term(own["term"])
        charts.append(Chart(title, axis, "cumulative residual", series))
    hint = (
        "Observed less expected, added up in order of each number (a CURE plot). Where the line climbs the model "
        "expects too little, and where it falls, too much. A long stretch outside the band means that the effect has "
        "another shape."
    )
    return Section("residuals", "Cumulative residuals", hint, charts)


def _words(update: Record) -> tuple[str, str]:
    """What is observed in a bin, and what the prediction is. A later release's family gets the plainest words."""
    family = family_class(update["family"] if update["family"] in FAMILIES else "gaussian")
    if family.timed:
        return "events per row", "relative hazard"
    quantity = "mean grade" if family.ordered else "share" if family.binary else "mean"
    return quantity, f"expected {quantity}"
