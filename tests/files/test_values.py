"""Dates, yes and no, and dressed-up numbers, from the file to the fit."""

from datetime import date, timedelta

import numpy as np
import pytest

from streambma.cli.output import Skipped
from streambma.config.model import ModelSpec
from streambma.errors import InputError
from streambma.files import open_source
from streambma.files.learn import complete_spec, feed
from streambma.stream.session import Session
from streambma.values.cells import to_days

DAYS = [date(2024, 1, 1) + timedelta(days=3 * step) for step in range(40)]
RESPONSE = np.random.default_rng(0).normal(size=40) + np.arange(40) / 10 + np.arange(40) % 2


@pytest.fixture
def fit(write):
    def run(cells, term="x"):
        source = open_source(write("y\tx\n" + "".join(f"{y}\t{x}\n" for y, x in zip(RESPONSE, cells, strict=True))))
        session, reasons = Session(complete_spec(ModelSpec(formula=f"y ~ {term}", prior="flat"), [source])[0]), []
        feed(session, source, 500, lambda _, reason: reasons.append(reason), lambda _: None)
        return [coefficient.mean for coefficient in session.posterior().coefficients], reasons

    return run


@pytest.mark.parametrize(
    "spelling",
    ["%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m-%d-%Y 12:00 AM", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y"],
)
def test_each_spelling_of_dates_gives_the_same_trend(fit, spelling):
    slope, intercept = np.polyfit([(day - date(1970, 1, 1)).days for day in DAYS], RESPONSE, 1)
    assert fit([day.strftime(spelling) for day in DAYS], "days(x)") == (pytest.approx([intercept, slope]), [])


@pytest.mark.parametrize(
    "cells", [["01/02/2024", "03/04/2024"], ["13/02/2024", "02/13/2024"], ["13/02/24", "14/02/24"]]
)
def test_dates_that_could_be_read_two_ways_are_all_refused(fit, cells):
    figures, reasons = fit(cells * 20, "days(x)")
    assert (figures, len(reasons)) == ([], 40)
    assert reasons[0].startswith(f"x is {cells[0]!r}, not a date")


def test_times_and_zones():
    texts = ["2 Jan 1970 6:00 PM", "1970/01/02 12:00 +06:00", "02.01.1970 12:00:00 UTC", "30 Feb 1970", "2 Foo 1970"]
    np.testing.assert_array_equal(to_days(texts), [1.75, 1.25, 1.5, np.nan, np.nan])


def test_dates_are_not_made_a_factor(fit):
    with pytest.raises(InputError, match=r"x holds dates, such as '2024-01-01'; write days\(x\)"):
        fit(DAYS)


def test_mixed_spellings_of_yes_and_no_are_two_levels(fit):
    mixed = ["no", "Yes", "N", "y", "FALSE", "true", "0", "YES"] * 5
    assert fit(mixed) == (pytest.approx([RESPONSE[::2].mean(), RESPONSE[1::2].mean() - RESPONSE[::2].mean()]), [])


def test_three_letter_codes_stay_three_levels(fit):
    assert len(fit(["F", "N", "T", "N"] * 10)[0]) == 3


@pytest.mark.parametrize("dress", ["({})", "{}-", "{}%", "${}", "{} kg"])
def test_dressed_numbers_are_not_made_a_factor(fit, dress):
    with pytest.raises(InputError, match=r"x looks like numbers.*factor\(x\)"):
        fit([dress.format(value) if value % 3 else value for value in range(40)])


def test_a_few_doses_or_many_site_codes_are_factors(fit):
    assert len(fit(["5 mg", "10 mg"] * 20)[0]) == 2
    assert len(fit([f"H{site}" for site in range(20)] * 2)[0]) == 20


def test_skipped_rows_are_counted_by_cause_whatever_their_values(capsys):
    skipped = Skipped()
    for row in range(30):
        skipped.add(f"line {row}", f"x is 'w{row}', not a number" if row < 25 else "y is missing")
    skipped.summarise("rejected")
    assert capsys.readouterr().err.endswith("30 rows were rejected: x is not a number (25); y is missing (5)\n")
