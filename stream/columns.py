"""The published columns, declared once for the tables, the pages and the sinks.

To add a pack column, give `PackRow` a field and set it in `stream/health`.
"""

from dataclasses import fields
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Estimates, Integers
from stream.records import UNKNOWN, Record, Records, flatten, new_records

_NOT_CELL_COLUMNS = ("predicted_v", "flags", "parameters", "shared", "events")

# The cell columns that every estimator publishes, as null where it has none. `Estimates` declares them.
ESTIMATE_COLUMNS = tuple(field.name for field in fields(Estimates) if field.name not in _NOT_CELL_COLUMNS)
# The columns that come from sensors and need all their digits, which the tables keep.
MEASURED_COLUMNS = ("voltage_v", "temperature_c", "latitude_deg", "longitude_deg")
# For each estimate that has one, the column of its standard deviation.
STD_COLUMNS = {name.replace("_std", ""): name for name in ESTIMATE_COLUMNS if "_std" in name}


class Code(IntEnum):
    """A value of a column that publishes one of a few choices. Released numbers never change."""

    @property
    def label(self) -> str:
        """The choice in words, as summary.json and the dashboards show it."""
        return self.name.lower().replace("_", " ")


class Cause(Code):
    """Why a cell differs from its pack."""

    NONE = 0
    LOW_CAPACITY = 1
    HIGH_RESISTANCE = 2
    OUT_OF_BALANCE = 3
    HOT = 4
    LOW_CHARGE = 5  # low capacity or out of balance: the data cannot yet say which


class BoundBy(Code):
    """What sets a limit's current."""

    NONE = 0
    CELL_VOLTAGE = 1
    CELL_CURRENT = 2  # the cells' rating
    TEMPERATURE = 3
    POWER_RULE = 4
    CURRENT_RULE = 5


class Outlook(Code):
    """What the forecast says of the finish."""

    UNKNOWN = 0  # there is no forecast, or its interval is of no use
    FINISHES = 1
    MARGINAL = 2
    FALLS_SHORT = 3
    FINISHED = 4
    NOT_A_RACE = 5  # so far the run looks like a test: the margin is what a race at this pace would leave


class PaceCall(Code):
    """What to tell the driver."""

    NONE = 0
    PUSH = 1
    HOLD = 2
    SAVE = 3


class Limit(Record):
    """The most that can be held for a given time. Both figures are positive, for charging too."""

    a: float = UNKNOWN  # as a constant current
    kw: float = UNKNOWN  # as a constant power
    cell: int = 0  # the cell that sets it; none for a rating or a rule
    by: BoundBy = BoundBy.NONE  # what sets the current


class PackRow(Record):
    """The pack's columns, in the order of the tables. An estimator's own pack columns follow them.

    A `Limit` is published as four columns, such as `discharge_limit_2s_a`.
    Integers are cell numbers and codes. They count from 1, and 0 is published as null.
    """

    current_a: float = UNKNOWN  # the tick's mean; positive on discharge
    voltage_v: float = UNKNOWN  # the pack's own signal, or else the sum of its cells
    power_kw: float = UNKNOWN  # positive on discharge
    temperature_max_c: float = UNKNOWN  # the hottest valid sensor
    soc: float = UNKNOWN  # see `health.totals.combine_charge`
    soc_min: float = UNKNOWN  # of the cells
    soc_max: float = UNKNOWN  # of the cells
    cell_voltage_min_v: float = UNKNOWN  # of the latest valid readings
    cell_voltage_max_v: float = UNKNOWN  # of the latest valid readings
    charge_ah: float = 0.0  # net, drawn in this run
    energy_kwh: float = 0.0  # net, drawn in this run
    bms_soc: float = UNKNOWN  # as the BMS sends it
    distance_km: float = UNKNOWN  # driven in this run
    energy_left_kwh: float = UNKNOWN  # until the first cell reaches cut-off
    energy_left_std_kwh: float = UNKNOWN
    race_progress: float = UNKNOWN  # 0 at the start, 1 at the flag
    finish_margin_kwh: float = UNKNOWN  # the energy left, less the energy still needed
    finish_margin_std_kwh: float = UNKNOWN
    target_power_kw: float = UNKNOWN  # the mean power that would just reach the flag
    mean_power_kw: float = UNKNOWN  # of the recent driving
    energy_forecast_kwh: float = UNKNOWN  # `energy_kwh` at the flag
    energy_forecast_std_kwh: float = UNKNOWN
    temperature_forecast_c: float = UNKNOWN  # `temperature_max_c` at the flag
    temperature_forecast_std_c: float = UNKNOWN
    balancing_gain_kwh: float = UNKNOWN  # extra energy from each charge, with all cells balanced
    replacement_gain_kwh: float = UNKNOWN  # extra energy from each charge, with the suspect cell replaced
    weakest_cell: int = 0  # the cell with the least charge left
    suspect_cell: int = 0  # the cell that differs most from its pack, if it has an alarm
    suspect_cause: Cause = Cause.NONE  # why it differs
    discharge_limit_2s: Limit
    discharge_limit_10s: Limit
    charge_limit_2s: Limit
    charge_limit_10s: Limit
    voltage_delay_s: float = UNKNOWN  # how far the cell voltages arrive behind the current
    soc_median: float = UNKNOWN  # of the cells
    latitude_deg: float = UNKNOWN  # of the latest sound GPS fix
    longitude_deg: float = UNKNOWN
    lap: int = 0  # the one being driven
    lap_time_s: float = UNKNOWN  # of the last whole lap
    lap_energy_kwh: float = UNKNOWN  # net, of the last whole lap
    lap_budget_kwh: float = UNKNOWN  # the energy for each lap that would just reach the flag
    laps_to_go: float = UNKNOWN  # until the flag
    laps_left: float = UNKNOWN  # until cut-off, at this pace
    laps_left_std: float = UNKNOWN
    laps_until_hot: float = UNKNOWN  # until the temperature limit at this pace, if that is in sight
    pace_advice: float = UNKNOWN  # the share by which the energy for each lap may rise; below 0 it must fall
    pace_call: PaceCall = PaceCall.NONE
    finish_outlook: Outlook = Outlook.UNKNOWN
    capped_margin_kwh: float = (
        UNKNOWN  # the margin with the power clipped at its limit, if the car exceeds that
    )


_PACK_FIELDS = flatten({"row": new_records(PackRow)})
PACK_COLUMNS = tuple(key.removeprefix("row.").replace(".", "_") for key in _PACK_FIELDS)
_INTEGER_PLACES = np.flatnonzero([values.dtype.kind == "i" for values in _PACK_FIELDS.values()])
INTEGER_PACK_COLUMNS = tuple(PACK_COLUMNS[place] for place in _INTEGER_PLACES)


def raw_pack_row(row: Records) -> Integers:
    """View one `PackRow` as 64 raw bits for each column, so that a kernel can copy it in a plain loop."""
    for key, values in flatten({"PackRow": row}).items():
        if values.shape != (1,) or values.itemsize != 8:
            raise TypeError(f"{key} cannot be a column. Declare it as a float, an int or a Code.")
    return row.view(np.int64)


def pack_columns(raw: Integers) -> dict[str, NDArray[Any]]:
    """Name and type the columns of a block. `raw` is (columns, T): a `raw_pack_row` for each tick."""
    columns = dict(zip(PACK_COLUMNS, raw.view(np.float64), strict=True))
    columns.update(zip(INTEGER_PACK_COLUMNS, raw[_INTEGER_PLACES].astype(np.int32), strict=True))
    return columns
