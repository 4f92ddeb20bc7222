"""A posterior update as tables of text, which the terminal, the notebook and the pages all show."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from streambma.families import FAMILIES, family_class
from streambma.results import intercepts
from streambma.values.dates import time_text
from streambma.values.faults import cause_text

Record = Mapping[str, Any]

SCORES = {"log_score": "log score", "brier": "Brier score", "auc": "AUC", "rmse": "RMSE", "concordance": "concordance"}
OF_LOSS = ("response_rejected", "rejected_rows", "partial_key")
# Shown beside the rows used and rejected, unless they are 0.
FEED_COUNTS = ("filtered", "late", "repeats", "corrections", "withdrawals")
_DAY = 86_400_000
_FIGURES = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True)
class Row:
    """A table's row. It is drawn in grey if `faint`. `share` is a probability to draw as a bar."""

    cells: list[str]
    faint: bool = False
    share: float | None = None


@dataclass(frozen=True)
class Table:
    """The first column holds names, and the others figures."""

    title: str
    headings: list[str]
    rows: list[Row]


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value + 0.0:.{digits}g}"


def ratio_name(update: Record) -> str | None:
    """The name for exp(coefficient), such as "odds ratio". A later release's family or link may have none here."""
    link = family_class(update["family"]).links.get(update["link"]) if update["family"] in FAMILIES else None
    return link.effect if link else None


def ratio(coefficient: float) -> float:
    return math.exp(min(max(coefficient, -700.0), 700.0))


def ratio_text(coefficient: float) -> str:
    """With enough digits to tell a small effect, as that of one year of age, from none."""
    if 0 < abs(coefficient) < 0.05:
        return f"{ratio(coefficient):.{min(1 - math.floor(math.log10(abs(coefficient))), 4)}f}"
    return f"{ratio(coefficient):#.3g}" if coefficient and abs(coefficient) < 4.6 else number(ratio(coefficient), 3)


def moment(milliseconds: int) -> str:
    """A time to the second."""
    return time_text(milliseconds - milliseconds % 1000)


def change_time(update: Record, change: Record) -> str:
    """When a change fell, or "" if rows have no times. One that lies weeks back is told to the day."""
    if (time := change["time"]) is None:
        return ""
    return moment(time - time % _DAY if (update["time"] or 0) - time > 14 * _DAY else time)


def level(update: Record) -> str:
    return f"{100 * update['credible_level']:g}%"


def is_estimated(coefficient: Record) -> bool:
    return coefficient["status"] in ("estimated", "separated")


def slopes(update: Record) -> list[Record]:
    return list(update["coefficients"][intercepts(update["coefficients"]) :])


def inclusion(update: Record) -> dict[str, float]:
    terms: dict[str, float] = {}
    for coefficient in slopes(update):
        terms[coefficient["term"]] = max(coefficient["pip"], terms.get(coefficient["term"], 0.0))
    return terms


def model_name(terms: list[str]) -> str:
    return " + ".join(terms) or "intercept only"


def heading(update: Record) -> str:
    if outcomes := update["outcomes"]:
        return f"{update['formula']} (outcomes: {', '.join(outcomes)})"
    return str(update["formula"]) + (f" (event: {update['event']})" if update["event"] else "")


def provenance(update: Record) -> str:
    return (
        f"{update['family']} ({update['link']}), method {update['method']}, "
        f"prior {update['prior']}, search {update['search']}"
    )


def selects(update: Record) -> bool:
    """Whether terms are being selected, so that inclusion probabilities and top models say anything."""
    return bool(update["search"] != "none" and update["models"])


def spiked(update: Record) -> bool:
    """Whether a term that is left out has a coefficient of exactly 0."""
    return selects(update) and update["prior"] != "ssvs"


def losses(update: Record) -> list[str]:
    """The caveats about rejected rows, which are shown before any figure."""
    return [caveat["message"] for caveat in update["caveats"] if caveat["kind"] in OF_LOSS]


def rejections(update: Record) -> Table:
    read = update["n"] + update["rejected"]
    rows = [
        Row(
            [cause_text(row["column"], row["cause"]), f"{row['rows']:,}", f"{row['rows'] / read:.1%}"],
            share=row["rows"] / read,
        )
        for row in update["rejections"]
    ]
    return Table("Rejected rows, by every cause", ["cause of rejection", "rows", "of all"], rows)


def shown_scores(update: Record) -> tuple[str, Mapping[str, float]]:
    """A description of the rows that were scored, and the scores.

    They cover all windows, except in an update of the first release, which has only the last window's.
    """
    if rows := update["running_scored_rows"]:
        return f"{rows:,} row{'s' * (rows != 1)}, each predicted before it was used", update["running_scores"]
    return "the last window, predicted before it was used", update["scores"]


def scores_text(update: Record) -> str:
    basis, scores = shown_scores(update)
    listed = ", ".join(f"{SCORES.get(name, name)} {value:.3g}" for name, value in scores.items())
    return listed and f"Scores on {basis}: {listed}"


def baselines_text(update: Record) -> str:
    listed = ", ".join(f"{factor}[{level}]" for factor, level in update["baselines"].items())
    return listed and f"Baselines: {listed}"


def models(update: Record) -> Table:
    explained = any(model["r_squared"] is not None for model in update["models"])
    rows = [
        Row(
            [model_name(model["terms"]), f"{model['probability']:.3f}"]
            + ([] if model["r_squared"] is None else [f"{model['r_squared']:.3f}"]),
            share=model["probability"],
        )
        for model in update["models"]
        if selects(update)
    ]
    return Table("Top models", ["top models", "probability", *["R²"] * explained], rows)


def details(update: Record) -> list[Table]:
    """The tables that only some methods fill."""
    bounds = ["mean", "sd", f"{level(update)} lower", "upper"]
    groups = sorted(update["group_effects"], key=lambda row: (row["term"], row["name"], -abs(row["mean"])))
    compared = ("online_mean", "online_sd", "batch_mean", "batch_sd")
    last_check = max((row["n"] for row in update["validation"]), default=0)
    found = [
        rejections(update),
        Table(
            "Shapes of curves",
            ["shape of", "P(no effect)", "P(a line)", "P(a curve)"],
            [
                Row([row["term"], *(f"{row[shape]:.3f}" for shape in ("no_effect", "line", "curve"))])
                for row in update["curves"]
            ],
        ),
        Table("Parameters", ["parameter", *bounds], [_row(row["name"], row, _FIGURES) for row in update["parameters"]]),
        Table(
            "Variance components",
            ["variance component", *bounds],
            [_row(f"{row['term']} {row['name']}", row, _FIGURES) for row in update["variance_components"]],
        ),
        Table(
            "Group effects, largest first",
            ["group effect", *bounds],
            [_row(f"{row['term']} {row['group']}: {row['name']}", row, _FIGURES) for row in groups],
        ),
        Table(
            "Warm-up validation",
            [f"validation at {last_check:,} rows", "online mean", "sd", "batch mean", "sd"],
            [_row(row["name"], row, compared) for row in update["validation"] if row["n"] == last_check],
        ),
        Table(
            "Diagnostics",
            ["diagnostic", "value"],
            [Row([name, number(value)]) for name, value in update["diagnostics"].items()],
        ),
    ]
    return [table for table in found if table.rows]


def smooths(update: Record) -> Table:
    """Each curve at its ends and quartiles, for where it cannot be drawn."""
    rows = [
        Row([smooth["term"], *(number(smooth[name][at]) for name in ("grid", "mean", "lower", "upper"))])
        for smooth in update["smooths"]
        if smooth["grid"]
        for at in sorted({round(part * (len(smooth["grid"]) - 1) / 4) for part in range(5)})
    ]
    return Table("Smooths", ["smooth", "at", "mean", f"{level(update)} lower", "upper"], rows)


def _row(name: str, record: Record, figures: Iterable[str]) -> Row:
    return Row([name, *(number(record[figure]) for figure in figures)])
