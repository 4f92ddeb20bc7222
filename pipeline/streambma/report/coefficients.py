"""A row for each coefficient, by its name in the formula: the terminal's table, and the CSV's."""

from collections.abc import Iterator

from streambma.report import tables
from streambma.report.estimates import Estimate, Figures, comparison, effect_scale, estimates
from streambma.report.names import Names
from streambma.report.tables import Record, Row, Table

_BOUNDED = ("mean", "lower", "upper")


def coefficients_table(update: Record) -> Table:
    """The mean and its bounds are averaged over all models. The ratio is the one that the pages show."""
    ratio, rows = tables.ratio_name(update), []
    slopes = {own.row["name"]: own for own in estimates(update, Names(update))}
    for row in update["coefficients"]:
        if not tables.is_estimated(row):
            rows.append(Row([row["name"], row["status"]], faint=True))
            continue
        cells = [row["name"], f"{row['pip']:.3f}", *(tables.number(row[figure]) for figure in Figures._fields)]
        if ratio and (own := slopes.get(row["name"])) and own.figures:
            cells.append(tables.ratio_text(own.figures.mean))
            cells += ["if included"] if own.conditional else []
        elif row["status"] == "separated":
            cells += ["", "separated"] if ratio else ["separated"]
        rows.append(Row(cells, faint=row["pip"] < 0.5))
    headings = ["coefficient", "P(included)", "mean", "sd", f"{tables.level(update)} lower", "upper"]
    headings += [ratio] if ratio else []
    return Table("Coefficients", headings + [""] * any(len(row.cells) > len(headings) for row in rows), rows)


def tidy(update: Record) -> Iterator[list[object]]:
    """A header, then a row for each coefficient. `level` is the bare label, for a term that is one factor."""
    names, ratio = Names(update), (tables.ratio_name(update) or "").replace(" ", "_")
    ratios = [ratio, f"{ratio}_lower", f"{ratio}_upper"] if ratio else []
    header = ["name", "term", "level", "status", "pip", *Figures._fields, *ratios]
    header += ["key", "label", "comparison", "baseline", "outcome", "step", "unit"]
    header += [f"{name}_if_included" for name in (*Figures._fields, *ratios)]
    header += ["effect_per_step", "effect_per_step_lower", "effect_per_step_upper", "importance"]
    header += [f"{kind}_{part}" for kind in ("unselected", "marginal") for part in _BOUNDED]
    yield list(header)
    slopes = {own.row["name"]: own for own in estimates(update, names)}
    shares = {row["term"]: row["share"] for row in update["importance"]}
    others = {"unselected": update["unselected"], "marginal": update["marginal_effects"]}
    by_name = {kind: {own["name"]: own for own in rows} for kind, rows in others.items()}
    for row in update["coefficients"]:
        name, term = row["name"], row["term"]
        cells = dict(row) if tables.is_estimated(row) else {"name": name, "term": term, "status": row["status"]}
        cells |= {"key": update["key"], "importance": shares.get(term)}
        if name.startswith(term + "[") and name[-1] == "]":
            cells["level"] = name[len(term) + 1 : -1]
        for kind, found in by_name.items():
            cells |= {f"{kind}_{part}": found[name][part] for part in _BOUNDED if name in found}
        if name in slopes:
            cells |= _of_slope(update, names, slopes[name], ratios)
        yield [cells.get(column) for column in header]


def _of_slope(update: Record, names: Names, own: Estimate, ratios: list[str]) -> dict[str, object]:
    parts, figures = own.parts, own.figures
    cells: dict[str, object] = {"label": names.part(own.row["term"]), "outcome": parts.outcome}
    if parts.basis:
        return cells
    cells["comparison"] = comparison(names, own) or None
    cells["baseline"] = ", ".join(level.baseline for level in parts.levels if level.baseline is not None) or None
    cells["step"] = own.step if parts.numbers else None
    cells["unit"] = (len(parts.numbers) == 1 and names.unit(parts.numbers[0])) or None
    if tables.is_estimated(own.row):
        cells |= {name: tables.ratio(own.row[part]) for name, part in zip(ratios, _BOUNDED, strict=False)}
    if figures:
        bounded = figures.mean, figures.lower, figures.upper
        named = figures._asdict() | dict(zip(ratios, map(tables.ratio, bounded), strict=False))
        cells |= {f"{name}_if_included": value for name, value in named.items()}
        for suffix, value in zip(("", "_lower", "_upper"), bounded, strict=True):
            cells[f"effect_per_step{suffix}"] = effect_scale(update, own.step * value)
    return cells
