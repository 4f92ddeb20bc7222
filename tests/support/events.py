"""Events at units, and the table of counts that pandas makes of them."""

import numpy as np
import pandas as pd

ZONE = "Europe/Berlin"
FORMULA = "events ~ x"


def write_units(folder, count=12):
    units = pd.DataFrame({"unit": [f"u{number}" for number in range(count)], "x": np.linspace(-1, 1, count)})
    units.to_csv(folder / "units.csv", index=False)
    return units


def tables(folder, every="day", **window):
    """The config's tables, but for [model]."""
    return {
        "prepare": {"sql": "from input where kind <> 'test'", "tables": {"units": str(folder / "units.csv")}},
        "count": {"by": "unit", "over": "units", "every": every, "time_zone": ZONE, "into": "events"},
        "records": {"id": "id"},
        "window": {"time_column": "at", **window},
    }


def draw_events(rng, units, count, start="2024-03-25", days=12):
    """In order of time, over the change to summer time."""
    times = pd.Timestamp(start, tz=ZONE) + pd.to_timedelta(np.sort(rng.integers(days * 86_400, size=count)), "s")
    chances = np.exp(units.x) / np.exp(units.x).sum()
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "unit": rng.choice(units.unit, count, p=chances),
            "at": times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
            "kind": rng.choice(["real", "test"], count, p=[0.9, 0.1]),
        }
    )


def counted(events, units, frequency="D"):
    """One row for each unit and period, from the last version of each event."""
    events = events.drop_duplicates("id", keep="last").query("kind != 'test'")
    events = events[events.unit.isin(units.unit)]
    times = pd.to_datetime(events["at"]).dt.tz_convert(ZONE)
    grouper = pd.Grouper(key="period", freq=frequency, closed="left", label="left")
    table = pd.get_dummies(events.unit).assign(period=times).groupby(grouper).sum()
    table = table.reindex(columns=units.unit, fill_value=0).stack().rename("events").reset_index()
    return table.merge(units)


def poisson_slopes(table):
    import statsmodels.formula.api as smf

    return smf.poisson(FORMULA, table).fit(disp=False).params.to_numpy()


def tutorial_counts(folder):
    """The rows of the tutorial on raw events, with each month's start in days since 1970."""
    crashes, segments = (pd.read_csv(f"{folder}/{name}.csv") for name in ("crashes", "segments"))
    crashes = crashes[crashes.severity != "damage only"]
    table = pd.crosstab(crashes.occurred.str[:7], crashes.segment).reindex(columns=segments.segment, fill_value=0)
    table = table.stack().rename("crashes").reset_index().merge(segments)
    starts = pd.to_datetime(table.occurred).dt.tz_localize("America/Chicago")
    return table.assign(days=(starts - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1))
