"""What the dashboard and the report show, in Chromium. No broker is needed."""

import re
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from selenium.webdriver import ActionChains, Keys

from streambma import OnlineBMA, Pipeline
from streambma.cli.finish import print_posteriors
from streambma.cli.report import report
from support.data import dataset
from support.pages import DESKTOP, FIGURE, PHONE, board_of, both_pages, chart, dashboard, downloaded, figures

SCRIPT, SUM = "<script>alert(1)</script>", "=1+1"
LONG = "age_of_the_occupant_at_the_time_of_the_crash_in_years"
CRASHES = dataset("nassCDS")
LABELS = {
    "dead": "death",
    "ageOFocc": {"name": "Age", "unit": "years"},
    "seatbelt": {"name": "Seat belt", "levels": {"none": "unbelted"}},
}
# Each row of a table, as its coefficient's name and the text of each line of each cell. Closed folds count too.
ROWS = """[...document.querySelectorAll('%s tbody tr')].map(row => [row.dataset.name,
    ...[...row.cells].map(cell => [...cell.querySelectorAll('div')].map(own => own.textContent))
    .map((lines, at) => lines.length ? lines : [row.cells[at].textContent])])"""
# The words of the page that a line's end has split, other than between the parts of a long name.
BROKEN = """(() => {
    const walker = document.createTreeWalker(document.querySelector('main'), NodeFilter.SHOW_TEXT), found = [];
    for (let node; (node = walker.nextNode()); ) for (const word of node.data.matchAll(/\\d[\\d.,-]*\\d|\\w+/g)) {
        const range = new Range();
        range.setStart(node, word.index), range.setEnd(node, word.index + word[0].length);
        if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) found.push(word[0]);
    }
    return found;
})()"""


@pytest.fixture(scope="module")
def crashes():
    formula = "dead ~ dvcat + airbag + seatbelt + frontal + sex + ageOFocc + occRole"
    levels = {"seatbelt": ["none", "belted"]}
    return OnlineBMA(formula, "binomial", levels=levels, labels=LABELS).update(CRASHES)


def test_every_figure_on_the_pages_and_in_the_terminal_is_in_the_csv(browser, crashes, tmp_path):
    for _ in both_pages(browser, crashes, tmp_path):
        table = {row["name"]: row for row in downloaded(browser)}

        def cells(name, *columns, table=table):
            return [float(table[name][column]) for column in columns]

        per_step = "effect_per_step", "effect_per_step_lower", "effect_per_step_upper"
        per_unit = "odds_ratio_if_included", "odds_ratio_lower_if_included", "odds_ratio_upper_if_included"
        effects = browser.value(ROWS % ".effects")
        assert {row[0] for row in effects} == table.keys() - {"Intercept"}
        for name, (label,), (pip,), cases, ratios, intervals, _ in effects:
            assert [label, cases[0]] == [table[name]["label"], table[name]["comparison"]]
            assert cells(name, "pip") == figures(pip)
            for columns, ratio, interval in zip((per_step, per_unit), ratios, intervals, strict=False):
                assert cells(name, *columns) == figures(f"{ratio} {interval}")
        findings = "[...document.querySelectorAll('#findings li')].map(own => [own.dataset.name, own.innerText])"
        for name, text in browser.value(findings):
            assert cells(name, *per_step, "pip") == figures(text.partition("odds ratio")[2])
            size, way = re.search(f"are ({FIGURE})(% lower|% higher| times)", text).groups()
            (ratio,) = cells(name, per_step[0])
            assert [{"% lower": 100 - 100 * ratio, "% higher": 100 * ratio - 100}.get(way, ratio)] == figures(size)
        by_label = {f"{row['label']}, {row['comparison']}": name for name, row in table.items()}
        for _, (label,), *shown in browser.value(ROWS % "#unselected"):
            step = float(table[by_label[label]]["step"] or 1)
            full = cells(by_label[label], "unselected_mean", "unselected_lower", "unselected_upper")
            assert np.exp(step * np.array(full)).tolist() == figures(str(shown))
        marginal = [cells(name, "marginal_mean", "marginal_lower", "marginal_upper") for name in list(table)[1:]]
        assert marginal == [figures(str(row[2:])) for row in browser.value(ROWS % "#marginal-effects")]
        for _, (label,), (pip,), (share,), *_ in browser.value(ROWS % "#evidence"):
            name = next(name for name, row in table.items() if row["label"] == label)
            assert [*cells(name, "pip"), 100 * cells(name, "importance")[0]] == figures(f"{pip} {share}")
    for line in str(crashes.posterior()).splitlines():
        if (name := line.partition("  ")[0]) in table.keys() - {"Intercept"} and len(line.split()) >= 7:
            shown = figures(line.removeprefix(name))
            assert cells(name, "pip", "mean", "sd", "lower", "upper", per_unit[0]) == shown
            del table[name]
    assert list(table) == ["Intercept"]


def test_a_doubtful_effect_is_that_of_the_model_which_includes_it(crashes):
    frame = crashes.posterior().to_frame().set_index("name")
    formula = "died ~ dvcat + seatbelt + frontal + ageOFocc + occRole"
    fit = smf.logit(formula, CRASHES.assign(died=1 * (CRASHES["dead"] == "dead"))).fit(disp=0)
    passenger = frame.loc["occRole[pass]"]
    assert 0.3 < passenger["pip"] < 0.7
    ours = passenger[["mean_if_included", "lower_if_included", "upper_if_included"]].tolist()
    assert ours == pytest.approx([fit.params["occRole[T.pass]"], *fit.conf_int().loc["occRole[T.pass]"]], abs=0.005)
    assert (passenger["baseline"], *frame.loc["ageOFocc", ["step", "unit"]]) == ("driver", 20, "years")


def test_the_first_screen_has_the_top_effects_their_direction_and_the_time(browser, crashes, tmp_path):
    for _ in both_pages(browser, crashes, tmp_path):
        assert "What goes with the odds of death?" in browser.text("#findings")
        assert re.fullmatch(r"Updated \d{4}-\d\d-\d\d \d\d:\d\d(:\d\d)? UTC", browser.text("#updated"))
        speed, age, belt = browser.value("[...document.querySelectorAll('#findings li')].map(own => own.innerText)")[:3]
        assert re.match(r"▲\s+dvcat The odds of death are 11\d times as high for 55\+, compared with 1-9km/h", speed)
        assert re.match(r"▲\s+Age The odds of death are 9\d% higher for each increase of 20 years\.", age)
        assert re.match(r"▼\s+Seat belt The odds of death are 66% lower for belted, compared with unbelted\.", belt)
        for (width, height), shown in (DESKTOP, "#findings, #changed, #doubts"), (PHONE, "#findings li:nth-child(3)"):
            browser.resize(width, height)
            ends = f"[...document.querySelectorAll('#updated, {shown}')].map(own => own.getBoundingClientRect().bottom)"
            assert 0 < min(browser.value(ends)) < max(browser.value(ends)) <= height
            browser.wait_until(browser.fits)


def test_a_curve_has_no_single_ratio(browser, tmp_path):
    random = np.random.default_rng(0)
    roads = {"AADT": random.lognormal(8, 1, 1500), "Length": random.uniform(0.1, 2, 1500)}
    roads["crashes"] = random.poisson(roads["Length"] * np.sqrt(roads["AADT"]) / 20)
    model = OnlineBMA("crashes ~ curve(AADT) + log(Length)", "poisson").update(roads)
    (curve,) = model.posterior().smooths
    for _ in both_pages(browser, model, tmp_path):
        told = browser.text("#findings [data-term^=curve]")
        assert [np.exp(curve.mean[-1] - curve.mean[0])] == figures(re.search(f"({FIGURE}) times as high at", told)[1])
        assert "rate ratio" not in told
        assert {row[0] for row in browser.value(ROWS % ".effects")} == {"curve(AADT)", "log(Length)"}
        assert "a curve, drawn below" in browser.text(".effects")
        assert "for each doubling" in browser.text("#findings")
        with_ratio = [row["name"] for row in downloaded(browser) if row["rate_ratio"] or row["effect_per_step"]]
        assert with_ratio == ["log(Length)"]
    lines = [line.split() for line in str(model.posterior()).splitlines() if line.startswith("curve(AADT)[")]
    assert {len(words) for words in lines} == {6}


def test_no_effect_is_drawn_against_a_baseline_that_has_had_no_event(browser, tmp_path):
    early = CRASHES[:4000]
    assert pd.crosstab(early["dvcat"], early["dead"])["dead"].tolist()[:2] == [0, 28]
    model = OnlineBMA("dead ~ dvcat + seatbelt", "binomial").update(early)
    for _ in both_pages(browser, model, tmp_path):
        assert browser.value("document.querySelector('#findings [data-term=dvcat]').className") == "unknown"
        assert browser.value("document.querySelectorAll('.effects [data-name^=dvcat] :is(i, b)').length") == 0
        assert browser.value("document.querySelectorAll('.effects [data-name^=seatbelt] i').length") == 1
        assert "The baseline dvcat[1-9km/h] has one outcome only" in browser.text("#doubts")
        assert "dvcat" not in browser.text("#unselected") + browser.text("#marginal-effects")


@pytest.mark.parametrize(
    ("family", "phrases"),
    [
        ("ordinal", ["odds of a higher grade of injury are", "from lowest to highest, are none, minor, serious"]),
        ("multinomial", ["odds of injury being serious rather than none are", "the baseline outcome, none"]),
    ],
)
def test_several_outcomes_are_named_and_no_certain_term_is_folded_away(browser, family, phrases):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({name: random.integers(12, size=3000).astype(str) for name in "ab"}, dtype=object)
    frame["x"] = random.normal(size=3000)
    latent = (frame["a"].astype(int) + frame["b"].astype(int) - 11) / 4 + frame["x"] / 3 + random.logistic(size=3000)
    frame["injury"] = np.array(["none", "minor", "serious"])[np.digitize(latent, [-1, 1])]
    levels = {"injury": ["none", "minor", "serious"]}
    posterior = OnlineBMA("injury ~ factor(a) + factor(b) + x", family, levels=levels).update(frame).posterior()
    assert min(posterior.inclusion_probabilities.values()) > 0.99
    with dashboard(browser, board_of(posterior)):
        assert all(phrase in text for phrase in phrases for text in (browser.text("#findings"), str(posterior)))
        unfolded = {row[1][0] for row in browser.value(ROWS % "#coefficients > table")}
    assert unfolded == {"a", "b", "x"}


def test_effects_share_one_axis_and_nothing_breaks_in_the_middle(browser, tmp_path):
    frame = CRASHES[::3].rename(columns={"ageOFocc": LONG})
    levels = {"dvcat": ["10-24", "1-9km/h", "25-39", "40-54", "55+"]}
    model = OnlineBMA(f"dead ~ dvcat + {LONG} + seatbelt + sex + occRole", "binomial", levels=levels).update(frame)
    centres = """[...document.querySelectorAll('%s')].map(own => [own.closest('tr').querySelector('b')?.textContent
        ?? own.textContent, (own.getBoundingClientRect().left + own.getBoundingClientRect().right) / 2])"""
    for _ in both_pages(browser, model, tmp_path):
        browser.driver.find_element("id", "more-effects-fold").click()
        for size in DESKTOP, PHONE, (320, 568):
            browser.resize(*size)
            browser.wait_until(browser.fits)
            assert browser.value(BROKEN) == []
            ticks, points = (np.array(browser.value(centres % own), float) for own in (".axis span", ".forest i"))
            assert len(ticks) >= 6
            line = np.polyfit(np.log(ticks[:, 0]), ticks[:, 1], 1)
            for marks in ticks, points:
                assert marks[:, 1] == pytest.approx(np.polyval(line, np.log(marks[:, 0])), abs=1.5)


def test_the_keyboard_keeps_its_place_through_updates(browser):
    model = OnlineBMA("dead ~ seatbelt + ageOFocc + noise", "binomial")
    frame = CRASHES.assign(noise=np.sin(CRASHES.index))
    first, second, third, fourth = (model.update(frame[at::8]).posterior().to_dict() for at in range(4))
    board = board_of(first, second)

    def press_after(update):
        board.add("posteriors", update)
        browser.wait_until(lambda: f"From {update['n']:,} rows" in browser.text("#findings"))
        ActionChains(browser.driver).send_keys(Keys.ENTER).perform()

    with dashboard(browser, board):
        browser.value("document.getElementById('more-effects-fold').focus()")
        # The update also brings a banner, which moves all else down.
        press_after(third | {"caveats": [{"kind": "rejected_rows", "terms": [], "message": "Rows were rejected."}]})
        assert browser.value("document.getElementById('more-effects').open")
        for _ in range(20):
            if browser.value("document.activeElement.closest('#inclusion .legend')"):
                break
            ActionChains(browser.driver).send_keys(Keys.TAB).perform()
        press_after(fourth)
        assert browser.value("[document.activeElement.innerText, document.activeElement.ariaPressed]") == [
            "seatbelt",
            "false",
        ]
        assert not browser.value("Chart.getChart(document.querySelector('#inclusion canvas')).isDatasetVisible(0)")
        assert browser.value("document.getElementById('more-effects').open")


def test_keys_are_listed_by_need_and_rows_without_a_key_are_counted(browser, tmp_path, capsys):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=6000), "site": np.resize(["east", "north", "west"], 6000)})
    slope = np.where((frame["site"] == "west") & (frame.index > 3000), -1, 1)
    frame["y"] = slope * frame["x"] + random.normal(size=6000)
    pipeline = Pipeline({"model": {"formula": "y ~ x"}, "window": {"group_by": "site", "rows": 250}})
    with pytest.warns(UserWarning, match="20,000 rows were not used"):
        updates = pipeline.update(pd.concat([frame, frame.sample(20_000, replace=True).assign(site=None)])).updates
    updates += pipeline.close().updates
    board, an_hour_ago = board_of(), int(1000 * time.time()) - 3_600_000
    for update in updates:
        board.add("posteriors", update.to_dict(), an_hour_ago if update.key == "north" else None)
    listed = "[...document.querySelectorAll('.keys tbody tr')].map(row => [0, 1].map(at => row.cells[at].innerText))"

    def status(text):
        return browser.wait_until(lambda: board.liveness.saw_workers(1) or browser.text("#status") == text)

    with dashboard(browser, board) as address:
        (west, why), north, east = browser.value(listed)
        assert (west, north, east) == ("west", ["north", "silent while others go on"], ["east", ""])
        assert "an effect has changed" in why
        assert {row["key"] for row in downloaded(browser)} == {"east", "north", "west"}
        browser.driver.find_element("link text", "north").click()
        status("no new rows for 60 minutes")
        assert "20,000 rows were rejected before reaching any key's model: site is missing" in browser.text("#keyless")
        browser.open(f"{address}?key=south")
        status("waiting for updates")
        assert "No update has come for the key “south”" in browser.text("#missing")
        assert len(browser.value(listed)) == 3
    print_posteriors(updates, as_json=False)
    lost, summary, _, _, _, first, *_ = capsys.readouterr().out.splitlines()
    assert "20,000 rows were rejected" in lost
    assert (summary, first.split()[0]) == ("Of 3 keys, with 6,000 rows in all, 1 needs attention.", "west")
    pipeline.save(tmp_path / "state")
    for key in None, "east":
        report(tmp_path / "report.html", tmp_path / "state", key=key)
        browser.open((tmp_path / "report.html").as_uri())
        assert "20,000 rows were rejected" in browser.text("#keyless")
        assert [row[0] for row in browser.value(listed)] == ([] if key else ["west", "east", "north"])


def test_both_pages_show_smooths_and_groups(browser, tmp_path):
    random = np.random.default_rng(0)
    x, group = random.uniform(0, 6, 300), random.choice([SCRIPT, SUM, "$a_1$", "東京"], 300)
    frame = {"x": x, "g": group, "y": np.sin(x) + (group == SUM) + random.normal(0, 0.3, 300)}
    labels = {"x": {"name": SCRIPT, "unit": SCRIPT}}
    model = OnlineBMA("y ~ s(x) + (1 | g)", particles=200, warmup_rows=100, validation_rows=50, labels=labels)
    update = model.update(frame, batch_size=50).posterior().to_dict()
    for at, _ in enumerate(both_pages(browser, model, tmp_path)):
        assert SCRIPT in browser.text("#table-group-effects-largest-first")
        assert f"{SCRIPT} Along a curve that rises and falls, y is" in browser.text("#findings")
        assert browser.value("document.querySelectorAll('main script').length") == 0
        for number, part in enumerate(() if at else ("mean", "lower", "upper")):
            assert chart(browser, "smooths-0", number) == update["smooths"][0][part]
    assert "Frequency polygons" in browser.text("#densities")
    for section in ("smooths", "densities", "validation"):
        assert set(browser.value(f"[...document.querySelectorAll('#{section} img')].map(i => i.naturalWidth > 0)")) == {
            True
        }
    browser.resize(*PHONE)
    assert browser.fits()
