"""The plots. Each is a list of panels, which Python users get as one figure and the report as separate pictures."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from streambma.arrays import Floats, Ints
from streambma.errors import InputError
from streambma.inference.ensemble import Ensemble
from streambma.report import over_time, residuals, sections, tables
from streambma.report.charts import BLUE, GREY, INK, ORANGE, Chart, ratio_ticks
from streambma.report.densities import Density, densities
from streambma.report.estimates import described, effect_name, effect_scale, groups
from streambma.report.names import Names
from streambma.report.subject import Section, Subject
from streambma.report.tables import Record
from streambma.report.text import printable

_LINE_STYLES = {"line": "-", "dashed": "--", "points": "o"}
_MOST_PANELS = 36
_MOST_ROWS = 40
_IMAGE_MODELS = 50
_NORMAL_95 = 1.96


@dataclass(frozen=True)
class Panel:
    """`size` is in inches."""

    title: str
    draw: Callable[[Axes], None]
    size: tuple[float, float] = (3.4, 2.3)


def plot(subject: Subject, kind: str) -> Figure:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}; got {kind!r}")
    build, needs = KINDS[kind]
    if not (panels := build(subject) if subject.update["n"] else []):
        raise InputError(f"there is no {kind} plot to draw: it needs {needs}")
    return figure(panels)


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, and so without its global state."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def figure(panels: Sequence[Panel]) -> Figure:
    width, height = (max(sizes) for sizes in zip(*(panel.size for panel in panels), strict=True))
    columns = min(len(panels), max(int(11 // width), 1))
    rows = math.ceil(len(panels) / columns)
    drawn = _NotebookFigure(figsize=(columns * width, rows * height), layout="constrained")
    for place, panel in enumerate(panels, 1):
        axes = drawn.add_subplot(rows, columns, place)
        axes.set_title(_label(panel.title, 52), loc="left", fontsize=9.5, color=INK)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=9, color=GREY, labelcolor=INK)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        panel.draw(axes)
    return drawn


def inclusion(subject: Subject) -> list[Panel]:
    ranked = sorted(tables.inclusion(subject.update).items(), key=lambda pair: -pair[1])[:_MOST_ROWS]

    def draw(axes: Axes) -> None:
        pips = [pip for _, pip in ranked]
        axes.barh(range(len(ranked)), pips, color=[BLUE if pip >= 0.5 else GREY for pip in pips])
        axes.axvline(0.5, color=INK, linewidth=0.7, linestyle=":")
        axes.set_xlim(0, 1)
        _name_rows(axes, [term for term, _ in ranked])

    return [Panel("Inclusion probability", draw, _tall(len(ranked)))] if ranked else []


def coefficients(subject: Subject) -> list[Panel]:
    """The figures that the pages show, over the same steps."""
    update, names = subject.update, Names(subject.update)
    slopes = [(group, own) for group in groups(update, names) for own in group.estimates if own.figures][:_MOST_ROWS]

    def draw(axes: Axes) -> None:
        mean, _, lower, upper = np.array([np.multiply(own.figures or (), own.step) for _, own in slopes]).T
        axes.axvline(effect_scale(update, 0), color=GREY, linewidth=0.8)
        if tables.ratio_name(update):
            mean, lower, upper = np.exp(np.clip([mean, lower, upper], -30, 30))
            axes.set_xscale("log")
            _ratio_ticks(axes.xaxis, min(lower.min(), 1), max(upper.max(), 1))
        colours = [BLUE if group.matters else GREY for group, _ in slopes]
        axes.hlines(range(len(slopes)), lower, upper, colors=colours)
        axes.scatter(mean, range(len(slopes)), c=colours, s=18, zorder=3)
        axes.set_xlabel(f"{effect_name(update)}{' if included' * tables.spiked(update)}", fontsize=9)
        _name_rows(axes, [described(names, own) for _, own in slopes])

    title = f"Effects, with {tables.level(update)} intervals"
    return [Panel(title, draw, (7.0, _tall(len(slopes))[1] + 0.2))] if slopes else []


def model_space(subject: Subject) -> list[Panel]:
    """A picture of the leading models: a column for each, as wide as it is probable, and a row for each term."""
    if not tables.selects(subject.update):
        return []
    terms, probability, cells = _model_cells(subject)
    order = np.argsort(-((cells > 0) @ probability), kind="stable")[:_MOST_ROWS]
    meanings = {"positive": ORANGE, "negative": BLUE, "included": GREY}

    def draw(axes: Axes) -> None:
        edges, colours = np.append(0, np.cumsum(probability)), ListedColormap(["#f3f5f8", *meanings.values()])
        axes.pcolormesh(edges, np.arange(len(order) + 1) - 0.5, cells[order], cmap=colours, vmin=0, vmax=3)
        axes.vlines(edges[1:][probability > 0.01 * edges[-1]], -0.5, len(order) - 0.5, colors="white", linewidth=0.8)
        axes.hlines(np.arange(len(order)) + 0.5, 0, edges[-1], colors="white", linewidth=1.5)
        axes.set_xlabel("cumulative probability", fontsize=9)
        _name_rows(axes, [terms[at] for at in order])
        used = [Patch(color=meanings[name], label=name) for code, name in enumerate(meanings, 1) if code in cells]
        if used:
            axes.figure.legend(handles=used, loc="outside lower center", ncols=3, frameon=False, fontsize=9)

    title = f"The {len(probability)} most probable models" if len(probability) > 1 else "The one model kept"
    return [Panel(title, draw, _tall(len(order) + 2))] if terms else []


def _model_cells(subject: Subject) -> tuple[list[str], Floats, Ints]:
    """A row a term and a column a model: 0 out, 1 positive, 2 negative, 3 mixed or of unknown sign."""
    if subject.analysis is None or not isinstance(fit := subject.analysis.fit, Ensemble):
        terms, models = list(tables.inclusion(subject.update)), subject.update["models"]
        cells = np.array([[3 * (term in model["terms"]) for model in models] for term in terms], dtype=np.int64)
        return terms, np.array([model["probability"] for model in models]), cells.reshape(len(terms), len(models))
    held, slopes = fit.members.models[:_IMAGE_MODELS], fit.mean[:_IMAGE_MODELS, 1:]
    cells = np.zeros(held.T.shape, dtype=np.int64)
    for term in range(len(cells)):
        own = slopes[:, fit.basis.starts[term] : fit.basis.starts[term + 1]]
        cells[term] = held[:, term] * ((own > 0).any(axis=1) + 2 * (own < 0).any(axis=1))
    terms = [subject.analysis.layout.term_names[term] for term in fit.basis.terms]
    return terms, fit.members.probability[:_IMAGE_MODELS], cells


def posterior_densities(subject: Subject) -> list[Panel]:
    found = list(densities(subject.analysis)) if subject.analysis else []
    kept = sorted(range(len(found)), key=lambda at: round(found[at].spike, 2))[:_MOST_PANELS]
    return [Panel(found[at].name, partial(_density, found[at])) for at in kept if len(found[at].grid)]


def _density(density: Density, axes: Axes) -> None:
    """As in bma-tutorial, the spike is as tall as its probability, and the slab's peak as tall as the rest."""
    height = density.curve / density.curve.max() * (1 - density.spike)
    axes.fill_between(density.grid, height, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(density.grid, height, color=BLUE, linewidth=1.4)
    if density.spike > 0.001:
        axes.vlines(0, 0, density.spike, colors=INK, linewidth=2.5)
    axes.set_ylim(0, 1.05)
    axes.set_yticks([0, 0.5, 1])


def validation(subject: Subject) -> list[Panel]:
    """Compare the particles after the warm-up with a batch sampler. Their means and intervals should agree."""
    checks: dict[str, list[Record]] = {}
    for row in subject.update["validation"]:
        checks.setdefault(row["name"], []).append(row)

    def draw(rows: list[Record], axes: Axes) -> None:
        counts = sorted({row["n"] for row in rows})
        for side, sampler, colour in ((-0.1, "online", BLUE), (0.1, "batch", ORANGE)):
            places = [counts.index(row["n"]) + side for row in rows]
            mean, sd = np.array([[row[f"{sampler}_{part}"] for row in rows] for part in ("mean", "sd")])
            axes.errorbar(places, mean, _NORMAL_95 * sd, color=colour, marker="o", markersize=4, label=sampler)
        step = math.ceil(len(counts) / 5)
        axes.set_xticks(range(0, len(counts), step), [f"{count:,}" for count in counts[::step]])
        axes.set_xlim(-0.6, len(counts) - 0.4)
        axes.set_xlabel("rows", fontsize=9)
        axes.margins(y=0.25)
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper center", borderpad=0)

    return [Panel(name, partial(draw, rows)) for name, rows in islice(checks.items(), _MOST_PANELS)]


def chart_panel(chart: Chart) -> Panel:
    return Panel(chart.title, partial(_chart, chart), (5.4, 3.4) if chart.legend else (4.2, 2.5))


def _chart(chart: Chart, axes: Axes) -> None:
    drawn = []
    for series in chart.series:
        x: Any = np.array(series.x, dtype=np.int64).astype("datetime64[ms]") if chart.timed else series.x
        y, lower, upper = (np.array(values, dtype=np.float64) for values in (series.y, series.lower, series.upper))
        if len(lower):
            axes.fill_between(x, lower, upper, color=series.colour, alpha=0.15, linewidth=0)
        drawn += axes.plot(x, y, _LINE_STYLES[series.style], color=series.colour, linewidth=1.4, markersize=3)
    if chart.timed:
        locator = AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_formatter(lambda value, _: tables.number(value))
    if chart.log_y:
        axes.set_yscale("log")
    if chart.y_range:
        axes.set_ylim(chart.y_range)
    if chart.log_y:
        _ratio_ticks(axes.yaxis, *axes.get_ylim())
    axes.set_xlabel(_label(chart.x_title), fontsize=9)
    axes.set_ylabel(_label(chart.y_title), fontsize=9)
    axes.grid(axis="y", color="#e6eaef")
    for line in drawn if chart.y_range == (0, 1) else ():
        line.set_clip_on(False)
    if chart.legend:
        labels = [_label(series.label) for series in chart.series]
        columns = 3 if max(map(len, labels)) < 24 else 2
        axes.figure.legend(drawn, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)


def _ratio_ticks(axis: Axis, low: float, high: float) -> None:
    ticks = ratio_ticks(low, high)
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _charts_of(*makers: Callable[[Subject], Section]) -> Callable[[Subject], list[Panel]]:
    def panels(subject: Subject) -> list[Panel]:
        found = [make(subject) for make in makers]
        return [chart_panel(replace(chart, title=chart.title or own.title)) for own in found for chart in own.charts]

    return panels


KINDS: dict[str, tuple[Callable[[Subject], list[Panel]], str]] = {
    "coefficients": (coefficients, "an estimated coefficient"),
    "inclusion": (inclusion, "a term"),
    "models": (model_space, "a method and prior that select terms"),
    "densities": (posterior_densities, "a coefficient whose posterior has some spread"),
    "smooths": (_charts_of(partial(sections.curves, every=True)), "an s() term, or a curve()"),
    "calibration": (_charts_of(residuals.calibration), "a model whose residuals are checked, and 50 rows"),
    "residuals": (_charts_of(residuals.cumulative), "a model whose residuals are checked, and 50 rows"),
    "validation": (validation, "method smc, past its warm-up"),
    "effects": (_charts_of(over_time.effects), "rows with times, a change, or the posteriors of earlier updates"),
    "history": (_charts_of(over_time.inclusion, over_time.progress), "history: the posteriors of earlier updates"),
}


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), map(_label, names))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _tall(rows: int) -> tuple[float, float]:
    return 5.4, 1.0 + 0.24 * rows


def _label(text: str, most: int = 42) -> str:
    """The text as an axis label: shortened, and escaped so that Matplotlib does not read it as mathematics."""
    text = printable(text)
    return (text if len(text) <= most else f"{text[: most - 18]}…{text[-16:]}").replace("$", r"\$")
