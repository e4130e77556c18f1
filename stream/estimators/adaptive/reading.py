"""The one reading from which the pack's SOC is initialised, or checked after a gap."""

from dataclasses import dataclass

import numpy as np

from stream.blocks import Array, Ticks
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.lull import DRIVING_C_RATE
from stream.estimators.adaptive.states import CellState, PackState
from stream.models.circuit import GRID_C, Circuit, bend
from stream.records import Records

SOC_GRID = np.linspace(0.0, 1.0, 401)  # the values of SOC that a reading is compared with
UNIFORM_SOC_STD = float(SOC_GRID.std())  # of a SOC that could be anywhere


@dataclass(frozen=True)
class Reading:
    cell: int
    voltage_v: float
    age_s: float
    current_a: float  # paired with the voltage, less the sensor's offset
    current_std_a: float
    temperature_c: float
    loaded: bool
    of_most_cells: bool  # it is the median of more than half of a pack of several


def median_reading(filters: Filters, ticks: Ticks, t: int) -> Reading | None:
    """The median of tick t's voltages, from initialised cells if any was read. None if there is none."""
    read = ~np.isnan(ticks.voltage_v[t])
    preferred = read & filters.initialised_cells()
    choice = np.flatnonzero(preferred if preferred.any() else read)
    if not len(choice):
        return None
    order = np.argsort(ticks.voltage_v[t, choice], kind="stable")
    n = int(choice[order[len(choice) // 2]])
    current_a = float(ticks.paired_current_a[t, n] - filters.memory.pack_x[PackState.OFFSET])
    driving_a = DRIVING_C_RATE * filters.circuit.capacity_ah + ticks.current_std_a[t]
    return Reading(
        cell=n,
        voltage_v=float(ticks.voltage_v[t, n]),
        age_s=float(ticks.voltage_age_s[t, n]),
        current_a=current_a,
        current_std_a=float(max(ticks.paired_std_a[t, n], ticks.current_std_a[t])),
        temperature_c=float(ticks.temperature_c[t, n]),
        loaded=bool(abs(current_a) > driving_a) or filters.status.under_way,
        of_most_cells=len(choice) > max(len(read) / 2, 2),
    )


def expected_voltage(
    filters: Filters,
    reading: Reading,
    points: Records,
    branch_ohm: Array,
    hysteresis: Array | float,
    branch_a: Array,
) -> Array:
    """The reading's voltage by the resistances learned so far, for rows of linearisations or of currents."""
    noise = filters.noise
    x = filters.memory.pack_x
    cell_x = filters.memory.cell_x[reading.cell]
    fast = filters.memory.shares["fast"]
    slow = filters.memory.shares["slow"]
    fraction = points["load_error_fraction"][:, None]

    # The relative changes of resistance, beyond the one that all parts share.
    fast_change = cell_x[CellState.RESISTANCE] + fraction * noise.fast_error_ratio * x[PackState.FAST_ERROR]
    branch_change = (
        fast * fast_change
        + (1.0 - fast) * (x[PackState.POLARISATION] + cell_x[CellState.POLARISATION])
        + fraction * (1.0 - fast - slow) * noise.middle_error_ratio * x[PackState.MIDDLE_ERROR]
        + fraction * slow * noise.slow_error_ratio * x[PackState.SLOW_ERROR]
    )
    factor = 1.0 + x[PackState.RESISTANCE]
    series_ohm = points["series_ohm"] * (factor + fast_change[:, 0])
    bent_a = _bent(filters.circuit, branch_a, reading.temperature_c) + x[PackState.BRANCH_ERROR :]
    return (
        points["ocv_v"]
        + points["ocv_error_v"] * x[PackState.OCV_ERROR]
        + points["hysteresis_v"] * hysteresis
        - (series_ohm + filters.work.joint_ohm * x[PackState.JOINT]) * reading.current_a
        - (branch_ohm * (factor + branch_change) * bent_a).sum(axis=-1)
    )


def set_branches(filters: Filters, reading: Reading, branch_a: Array) -> None:
    """Set the branches' currents, and fill the histories as if they and the reading's had been steady."""
    memory = filters.memory
    memory.branch_a[:] = branch_a
    memory.branch_history_a[:] = _bent(filters.circuit, branch_a, reading.temperature_c)
    memory.current_history_a[:] = reading.current_a


def _bent(circuit: Circuit, branch_a: Array, temperature_c: float) -> Array:
    row = np.abs(GRID_C - temperature_c).argmin()
    return bend(branch_a, circuit.knee_a[row], circuit.gain_a[row])
