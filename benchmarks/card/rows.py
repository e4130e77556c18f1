"""A row of runs.csv against Waterloo's raw frames."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks.real_logs.raw import Raw, read_raw

START_UP_V = 3.5  # what the BMS sends, exactly, until it has measured
SAG_V = 0.03  # a car that drives pulls most cells down by more
DRIVING_A = 10.0  # at the inverter
ROUNDING_V = 0.0001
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
    fall_v = np.median([(np.maximum.accumulate(values) - values).max() for values in cells])
    driven = fall_v > SAG_V or raw.second_current.value.max(initial=0.0) > DRIVING_A
    if row["kind"] != ("drive" if driven else "parked"):
        yield f"{name}: it is {row['kind']}, and the frames show {'a' if driven else 'no'} load."
    lowest_v = min(values.min() for values in cells)
    confirmed_v = min(np.sort(values)[:2].max() for values in cells)  # one reading alone may be doubted
    if not lowest_v - ROUNDING_V <= float(row["voltage_min_v"] or "inf") <= confirmed_v + ROUNDING_V:
        yield f"{name}: its lowest cell is '{row['voltage_min_v']}', and {lowest_v:.4f} V in the frames."
    last_s = max(each.time_s[-1] for each in raw.cells.values())
    if float(row["duration_s"] or 0) < last_s - 0.1:
        yield f"{name}: it lasts {row['duration_s']} s, and has a voltage at {last_s:.1f} s."
    expected_ah = _charges_ah(raw) if driven else [0.0]
    errors = (abs(float(row["charge_ah"] or "inf") - ah) - CHARGE_TOLERANCE * abs(ah) for ah in expected_ah)
    if min(errors) > CHARGE_TOLERANCE_AH:
        yield f"{name}: it drew '{row['charge_ah']}' Ah, and the frames say {np.round(expected_ah, 4)}."


def _charges_ah(raw: Raw) -> list[float]:
    return [raw.current.integral_ah(), raw.second_current.integral_ah()]
