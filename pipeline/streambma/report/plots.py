"""The plots. Each is a list of panels, which Python users get as one figure and the report as separate pictures."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats, Ints
from streambma.errors import InputError
from streambma.inference.ensemble import Ensemble
from streambma.report import over_time, tables
from streambma.report.densities import Density, densities
from streambma.report.history import LINE_COLOURS, Point, inclusion_lines
from streambma.report.tables import Record
from streambma.report.text import printable

BLUE, ORANGE, GREY, INK = "#1f6fb5", "#d1600f", "#8a94a0", "#1c2733"
_MOST_PANELS = 36
_MOST_ROWS = 40
_IMAGE_MODELS = 50
_NORMAL_95 = 1.96


@dataclass(frozen=True)
class Subject:
    """What there is to draw. Only a state gives an `analysis`, and only a run of updates gives `points`."""

    update: Record
    analysis: Analysis | None = None
    points: Sequence[Point] = ()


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
        axes.set_title(_label(panel.title), loc="left", fontsize=10, color=INK)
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
    slopes = [row for row in tables.slopes(subject.update) if tables.is_estimated(row)]
    slopes = [slopes[at] for at in sorted(sorted(range(len(slopes)), key=lambda at: -slopes[at]["pip"])[:_MOST_ROWS])]
    name = tables.ratio_name(subject.update)

    def draw(axes: Axes) -> None:
        mean, lower, upper = np.array([[row[part] for row in slopes] for part in ("mean", "lower", "upper")])
        if name:
            mean, lower, upper = np.exp(np.clip([mean, lower, upper], -100, 100))
            axes.set_xscale("log")
            decades = math.log10(max(upper.max(), 1) / min(lower.min(), 1))
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        colours = [BLUE if row["pip"] >= 0.5 else GREY for row in slopes]
        axes.axvline(1 if name else 0, color=GREY, linewidth=0.8)
        axes.hlines(range(len(slopes)), lower, upper, colors=colours)
        axes.scatter(mean, range(len(slopes)), c=colours, s=18, zorder=3)
        _name_rows(axes, [row["name"] for row in slopes])

    title = f"{(name or 'coefficient').capitalize()}, with its {tables.level(subject.update)} interval"
    return [Panel(title, draw, _tall(len(slopes)))] if slopes else []


def model_space(subject: Subject) -> list[Panel]:
    """A picture of the leading models: a column for each, as wide as it is probable, and a row for each term."""
    if not tables.selects(subject.update):
        return []
    terms, probability, cells = _model_cells(subject)
    order = np.argsort(-((cells > 0) @ probability), kind="stable")[:_MOST_ROWS]
    meanings = {"positive": BLUE, "negative": ORANGE, "included": GREY}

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


def smooths(subject: Subject) -> list[Panel]:
    def draw(smooth: Record, axes: Axes) -> None:
        axes.fill_between(smooth["grid"], smooth["lower"], smooth["upper"], color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(smooth["grid"], smooth["mean"], color=BLUE)

    return [Panel(smooth["term"], partial(draw, smooth), (5.4, 3.0)) for smooth in subject.update["smooths"]]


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


def history(subject: Subject) -> list[Panel]:
    points = list(subject.points)
    if len(points) < 2:
        return []
    rows = [point.rows for point in points]

    def by_rows(axes: Axes) -> None:
        axes.set_xlabel("rows used", fontsize=9)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.grid(axis="y", color="#e6eaef")

    def draw_inclusion(axes: Axes) -> None:
        lines = inclusion_lines(points, subject.update)
        drawn = [
            axes.plot(rows, line, color=colour)[0] for line, colour in zip(lines.values(), LINE_COLOURS, strict=False)
        ]
        axes.legend(drawn, map(_label, lines), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
        axes.set_ylim(-0.03, 1.03)
        by_rows(axes)

    def draw_line(values: list[float | None], axes: Axes) -> None:
        axes.plot(rows, np.array(values, dtype=np.float64), color=BLUE, marker=".", markersize=3)
        by_rows(axes)

    size = (5.4, 3.0)
    panels = [
        Panel("Stability (lower is steadier)", partial(draw_line, [point.stability for point in points]), size),
        Panel("Predictive log score (higher is better)", partial(draw_line, [p.log_score for p in points]), size),
    ]
    return [Panel("Inclusion probability", draw_inclusion, size), *panels] if tables.selects(subject.update) else panels


def effects(subject: Subject) -> list[Panel]:
    """From the published updates if there are any, and else from a state's timeline."""
    lines = over_time.of_updates(subject.points, subject.update)
    if not lines and subject.analysis:
        lines = over_time.of_spans(subject.analysis, subject.update)
    return [Panel(line.name, partial(_effect, line), (5.4, 2.6)) for line in lines]


def _effect(line: over_time.EffectLine, axes: Axes) -> None:
    def placed(places: Sequence[float]) -> Any:
        return np.array(places, dtype=np.int64).astype("datetime64[ms]") if line.timed else places

    axes.fill_between(placed(line.places), line.lower, line.upper, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(placed(line.places), line.mean, color=BLUE)
    if line.changes:
        places, values = np.array(line.changes, dtype=np.float64).T
        axes.plot(placed(places.tolist()), values, color=ORANGE, linestyle="--", linewidth=1.4)
    if line.timed:
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.set_xlabel("rows used", fontsize=9)
        axes.xaxis.set_major_formatter("{x:,.0f}")


KINDS: dict[str, tuple[Callable[[Subject], list[Panel]], str]] = {
    "coefficients": (coefficients, "an estimated coefficient"),
    "inclusion": (inclusion, "a term"),
    "models": (model_space, "a method and prior that select terms"),
    "densities": (posterior_densities, "a coefficient whose posterior has some spread"),
    "smooths": (smooths, "an s() term"),
    "validation": (validation, "method smc, past its warm-up"),
    "effects": (effects, "rows with times, a change, or the posteriors of earlier updates"),
    "history": (history, "history: the posteriors of earlier updates"),
}


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), map(_label, names))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _tall(rows: int) -> tuple[float, float]:
    return 5.4, 1.0 + 0.24 * rows


def _label(text: str) -> str:
    """The text as an axis label: shortened, and escaped so that Matplotlib does not read it as mathematics."""
    text = printable(text)
    return (text if len(text) <= 42 else f"{text[:24]}…{text[-16:]}").replace("$", r"\$")
