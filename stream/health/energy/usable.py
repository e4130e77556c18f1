"""The charge that each cell can give before cut-off, found by applying the last peak to them all."""

from stream.blocks import Array
from stream.compiled import lean_kernel
from stream.health.cell_model import Cell
from stream.health.energy.loads import Loads
from stream.health.energy.voltages import Step, under_load
from stream.models.circuit import Circuit
from stream.records import Records

SLOPE_STEPS = 5  # the voltage's slope at cut-off is taken over these, to smooth the tables
LEAST_SLOPE_V = 1.0  # per unit of SOC; a flat curve would turn millivolts into large differences of charge


def slope_at_cut_off_v(steps: Records, at: int, capacity_ah: float) -> float:
    """Of the limiting cell's voltage in the peaks, per unit of SOC."""
    above = max(at - SLOPE_STEPS, 0)
    span_soc = (steps["drawn_ah"].item(at) - steps["drawn_ah"].item(above)) / capacity_ah
    fall_v = steps["in_peak_v"].item(above) - steps["in_peak_v"].item(at)
    return max(fall_v / span_soc, LEAST_SLOPE_V) if span_soc > 0.0 else LEAST_SLOPE_V


@lean_kernel
def apply_last_peak(
    circuit: Circuit, cells: Records, loads: Loads, step: Step, branch_a: Array, soc: float, voltage_v: Array
) -> None:
    """Fill `voltage_v` with each cell's voltage in the peaks of this step, were they all at one SOC.

    The step's `drawn_ah` is overwritten.
    """
    for i in range(len(voltage_v)):
        cell: Cell = cells[i]
        step.drawn_ah = (cell.soc - soc) * cell.capacity_ah
        rested_v, sag_v = under_load(
            circuit, cell, step, branch_a, loads.ceiling, loads.envelope_w, 1.0, step.at_cut_off_v
        )
        voltage_v[i] = rested_v - sag_v
