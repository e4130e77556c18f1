"""The season's page: the profile's verdict, and the measurements behind it. It draws no prior."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from replay.report.page import plot_text, render
from replay.report.run import local_time
from stream.formatting import NO_FIGURE, plus_minus
from stream.learning.ledger import DAY_S
from stream.learning.naming import counted, span
from stream.learning.profile import Profile
from stream.learning.trends import Figure, Series

HEADER = ("#", "Run", "Began", "Taught", "Rested at, %", "Capacity, Ah", "Resistance, mΩ")
MOST_VALUES = 150_000  # of one kind, over all cells: keeps the page's data to about 3 MB
DECIMALS = 4
LABEL_LENGTH = 32


def run_rows(profile: Profile) -> list[tuple[str, ...]]:
    """The header, and what each run measured by itself."""
    rests = np.concatenate([profile.levels.run, profile.near_empty.run])
    rested_soc = np.clip(np.concatenate([profile.levels.soc, profile.near_empty.soc]), 0.0, 1.0)
    capacity = _measured(profile.capacity_ah, 1.0)
    resistance = _measured(profile.resistance_ohm, 1000.0)
    rows: list[tuple[str, ...]] = [HEADER]
    for index, run in enumerate(profile.runs):
        soc = rested_soc[rests == index]
        rows.append(
            (
                str(index + 1),
                run.run,
                NO_FIGURE if run.start_s is None else local_time(run.start_s).strftime("%Y-%m-%d %H:%M"),
                _taught(profile, index, len(soc), index in resistance),
                span(100 * soc, 0) if len(soc) else NO_FIGURE,
                capacity.get(index, NO_FIGURE),
                resistance.get(index, NO_FIGURE),
            )
        )
    return rows


def write_season_page(
    page: Path,
    profile: Profile,
    health: Mapping[str, Any],
    table: Sequence[Sequence[str]],
    simulated: bool,
    script: str | None = None,
) -> None:
    levels = profile.levels
    balance = profile.balance
    named = [finding["cells"] for finding in health["findings"]]
    shown = _thinned(len(levels), profile.ledger.cells)
    dated = profile.day is not None
    data = {
        "dated": dated,
        "runs": [plot_text(_short(run.run)) for run in profile.runs],
        "time": profile.time * DAY_S * 1000 if dated else profile.time + 1,
        "cells": health["cells"],
        "first_cell": named[0][0] if named else int(np.argmax(np.nan_to_num(balance.slope))) + 1,
        "marked": [
            cell
            for finding in health["findings"]
            if finding["cause"] != "board_pattern"
            for cell in finding["cells"]
        ],
        "segment_cells": profile.pack.settings.layout.cells_per_segment,
        "rests": {
            "run": levels.run[shown],
            "time": (profile.level_time * DAY_S * 1000 if dated else profile.level_time + 1)[shown],
            "soc": levels.soc[shown].round(DECIMALS),
            "offset": levels.offset[shown].round(DECIMALS),
            "remainder": balance.remainder[shown].round(DECIMALS),
        },
        "line": {
            "slope": np.where(np.isfinite(balance.capacity), balance.slope, np.nan),
            "offset": balance.mean_offset,
            "soc": balance.mean_soc,
        },
        "capacities": _series(profile.capacities),
        "resistances": _series(profile.resistances.series),
        "capacity_ah": _figure(profile.capacity_ah, 1.0),
        "resistance_mohm": _figure(profile.resistance_ohm, 1000.0),
    }
    headlines = {finding["headline"] for finding in health["findings"]}
    render(
        page,
        "history.html",
        script,
        title=f"{health['pack']}: {counted(health['runs'], 'run')}",
        health=health,
        headlines=headlines,
        table=table,
        taught=profile.taught,
        simulated=simulated,
        data=data,
    )


def _taught(profile: Profile, index: int, rests: int, drove: bool) -> str:
    if profile.left_out[index]:
        return "left out"
    if not profile.same_pack[index]:
        return "another pack"
    return ", ".join([counted(rests, "rest")] * bool(rests) + ["load"] * drove) or "nothing"


def _measured(figure: Figure | None, scale: float) -> dict[int, str]:
    if figure is None:
        return {}
    each = zip(figure.run.tolist(), figure.measured, figure.measured_std, strict=True)
    return {run: plus_minus(scale * value, scale * std, 2) for run, value, std in each}


def _figure(figure: Figure | None, scale: float) -> dict[str, Any] | None:
    if figure is None:
        return None
    return {"run": figure.run, "value": scale * figure.measured, "std": scale * figure.measured_std}


def _series(series: Series) -> dict[str, Any]:
    shown = _thinned(*series.value.shape)
    return {
        "run": series.run[shown],
        "value": series.value[shown].round(DECIMALS),
        "std": series.std[shown].round(DECIMALS),
    }


def _thinned(rows: int, cells: int) -> slice:
    return slice(None, None, max(-(-rows * cells // MOST_VALUES), 1))


def _short(name: str) -> str:
    """Keep the end of a long name, which is where runs' names usually differ."""
    return name if len(name) <= LABEL_LENGTH else "…" + name[1 - LABEL_LENGTH :]
