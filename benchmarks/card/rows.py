"""A row of runs.csv against Waterloo's raw frames."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks.real_logs.raw import Raw, read_raw

START_UP_V = 3.5  # what the BMS sends, exactly, until it has measured
SAG_V = 0.03  # a car that drives moves most cells by more
VOLTAGE_TOLERANCE_V = 0.002
# Neither raw current is the pack's shunt, and one misses regeneration.
CHARGE_TOLERANCE = 0.15
CHARGE_TOLERANCE_AH = 0.005


def disagreements(car: Path, card: Path, row: Mapping[str, str]) -> Iterator[str]:
    raw = read_raw(car, [card / log for log in row["log"].split("; ")])
    cells = [values for each in raw.cells.values() if (values := each.value[each.value != START_UP_V]).size]
    name = row["run"]
    if not cells:
        if row["kind"] == "drive" or row["voltage_min_v"] or row["soc_end"]:
            yield f"{name}: no cell was measured, but the row has figures."
        return
    sagged = np.median([np.ptp(values) for values in cells]) > SAG_V
    if row["kind"] != ("drive" if sagged else "parked"):
        yield f"{name}: it is {row['kind']}, and its cells {'sag' if sagged else 'are steady'}."
    lowest_v = min(values.min() for values in cells)
    if abs(float(row["voltage_min_v"] or "inf") - lowest_v) > VOLTAGE_TOLERANCE_V:
        yield f"{name}: its lowest cell is '{row['voltage_min_v']}', and {lowest_v:.4f} V in the frames."
    last_s = max(each.time_s[-1] for each in raw.cells.values())
    if float(row["duration_s"] or 0) < last_s - 0.1:
        yield f"{name}: it lasts {row['duration_s']} s, and has a voltage at {last_s:.1f} s."
    expected_ah = _charges_ah(raw) if sagged else [0.0]
    errors = (abs(float(row["charge_ah"] or "inf") - ah) - CHARGE_TOLERANCE * abs(ah) for ah in expected_ah)
    if min(errors) > CHARGE_TOLERANCE_AH:
        yield f"{name}: it drew '{row['charge_ah']}' Ah, and the frames say {np.round(expected_ah, 4)}."


def _charges_ah(raw: Raw) -> list[float]:
    return [raw.current.integral_ah(), raw.second_current.integral_ah()]
