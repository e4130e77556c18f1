"""A cell file from About:Energy's published table of a two-branch circuit, and one measured discharge."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from replay.calibrate.cycler import CellTest, read_test
from replay.calibrate.model_error import STEEP_BELOW_SOC, slow_error_size, widened_error
from replay.calibrate.open_loop import open_loop_v
from replay.calibrate.priors import CORE_RISE_K, KNEE_ACTIVATION_KK, KNEE_C_RATE
from replay.calibrate.regression import OCV_SOC, TABLE_SOC, rising
from replay.calibrate.samples import TAU_S
from replay.calibrate.writing import rounded
from replay.logs.tables.registry import open_table
from stream.blocks import Array
from stream.config.cell import CellFile
from stream.models.circuit import REFERENCE_C, REFERENCE_C_RATE, bend, bend_gain, coldness, relax

STEP_TIMES_S = np.geomspace(0.3, 300.0, 30)  # over which the branches' response to a step is matched
LEAST_BRANCH_SHARE = 0.05  # of the series resistor; a branch near zero cannot be interpolated geometrically
CAPACITY_RANGE = (0.9, 1.2)  # times the charge of the measured discharge
ASSUMED = (
    "The table's time constants vary. Here each branch has one, with resistances that match a step.",
    "The table's branches are linear. Here they match it at 1C, and saturate above that as a typical cell's.",
    "The capacity and the model's error come from one 1C discharge at 25 °C, and the error was widened.",
)

Columns = dict[str, Array]


def cell_from_table(name: str, table_path: Path, discharge_path: Path) -> CellFile:
    """The table gives no capacity and no error, so those are fitted to a discharge from full to cut-off."""
    table = open_table(table_path, "parameter table")
    columns = {heading: table.numbers(heading) for heading in table.names}
    temperatures_c = np.unique(columns["temperature_degc"]).tolist()
    by_temperature = {
        celsius: {
            heading: values[columns["temperature_degc"] == celsius] for heading, values in columns.items()
        }
        for celsius in temperatures_c
    }
    test = read_test(discharge_path)
    cell = CellFile.model_validate(
        {
            "name": name,
            "capacity_ah": test.drawn_ah[-1],
            "voltage_min_v": round(test.voltage_v.min(), 1),
            "voltage_max_v": round(test.voltage_v.max(), 1),
            "tested_c": (temperatures_c[0], temperatures_c[-1]),
            "assumed": ASSUMED,
            "ocv": _ocv(by_temperature[REFERENCE_C])
            | {"temperature_range_c": (temperatures_c[0], temperatures_c[-1])},
            "resistance": _resistance(by_temperature, test.drawn_ah[-1]),
        }
    )
    return _with_capacity_and_error(cell, test)


def _at(rows: Columns, heading: str, soc: Array) -> Array:
    return np.interp(soc, rows["state_of_charge"], rows[heading])


def _ocv(rows: Columns) -> dict[str, Any]:
    charged_v = _at(rows, "ocv_charge_volt", OCV_SOC)
    discharged_v = _at(rows, "ocv_discharge_volt", OCV_SOC)
    return {
        "soc": OCV_SOC.tolist(),
        "voltage_v": np.round(rising((charged_v + discharged_v) / 2), 5).tolist(),
        "temperature_v_per_k": np.round(
            _at(rows, "entropic_coefficient_volt_per_kelvin", OCV_SOC), 6
        ).tolist(),
        "hysteresis_v": np.round((charged_v - discharged_v) / 2, 5).tolist(),
        "hysteresis_rate": rounded(np.median(rows["hysteresis_decay_rate_dimensionless"]), 3),
    }


def _resistance(by_temperature: dict[float, Columns], capacity_ah: float) -> dict[str, Any]:
    def table(heading: str) -> Array:
        """(temperatures, TABLE_SOC)."""
        return np.array([_at(rows, heading, TABLE_SOC) for rows in by_temperature.values()])

    series_ohm = table("series_resistance_ohm")
    branch_ohm = np.stack([table(f"polarization_resistance_{k}_ohm") for k in (1, 2)], axis=-1)
    own_tau_s = branch_ohm * np.stack([table(f"polarization_capacitance_{k}_farad") for k in (1, 2)], axis=-1)
    tau_s = np.array(rounded(np.median(own_tau_s, axis=(0, 1)), 2))

    def risen(each_tau_s: Array) -> Array:
        """(times, branches) the share of each branch's resistance that shows after a step."""
        return np.array([relax(0.0 * each_tau_s, 1.0, each_tau_s, after_s) for after_s in STEP_TIMES_S])

    for at in np.ndindex(series_ohm.shape):
        matched_ohm = nnls(risen(tau_s), risen(own_tau_s[at]) @ branch_ohm[at])[0]
        branch_ohm[at] = np.maximum(matched_ohm, LEAST_BRANCH_SHARE * series_ohm[at])

    # Linear branches would overstate the relaxation under a racing load, so each gets a typical knee.
    warm_c_rate = np.exp(np.interp(np.log(tau_s), np.log(TAU_S), np.log(KNEE_C_RATE)))
    knee_c_rate = (
        warm_c_rate * np.exp(-KNEE_ACTIVATION_KK * coldness(np.array(list(by_temperature))))[:, None]
    )
    branch_ohm /= bend(np.ones_like(knee_c_rate), knee_c_rate, bend_gain(knee_c_rate, REFERENCE_C_RATE))[
        :, None
    ]
    return {
        "soc": TABLE_SOC.tolist(),
        "temperature_c": list(by_temperature),
        "tau_s": tau_s.tolist(),
        "series_ohm": rounded(series_ohm, 3),
        "branch_ohm": rounded(np.moveaxis(branch_ohm, -1, 0), 3),
        "knee_a": rounded(knee_c_rate.T * capacity_ah, 3),
        "core_rise_k": CORE_RISE_K,
    }


def _with_capacity_and_error(cell: CellFile, test: CellTest) -> CellFile:
    def sized(capacity_ah: float) -> CellFile:
        return cell.model_copy(update={"capacity_ah": rounded(capacity_ah, 4)})

    def mean_error_v(capacity_ah: float) -> float:
        return float(np.abs(test.voltage_v - open_loop_v(sized(capacity_ah), test)[0]).mean())

    best = sized(minimize_scalar(mean_error_v, bounds=np.array(CAPACITY_RANGE) * test.drawn_ah[-1]).x)
    model_v, drop_v = open_loop_v(best, test)
    judged = 1.0 - test.drawn_ah / best.capacity_ah > STEEP_BELOW_SOC
    # One steady load cannot tell an error at rest from one under load, so each is given all of it.
    rest_v = slow_error_size(test.voltage_v - model_v, 0.0 * drop_v, judged.astype(float))[0]
    measured = np.array([rest_v, rest_v / np.median(drop_v)])
    return best.model_copy(update={"error": widened_error(measured, driven=False, at_one_temperature=True)})
