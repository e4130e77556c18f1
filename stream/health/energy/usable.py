"""The charge that each cell can give before cut-off, found by applying the last peak to them all."""

from math import inf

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
    circuit: Circuit,
    cells: Records,
    loads: Loads,
    step: Step,
    branch_a: Array,
    end_ah: float,
    end_soc: float,
    equal_soc_v: Array,
) -> int:
    """Return the index of the cell that is lowest in this step's peaks, once `end_ah` has been drawn.

    Fill `equal_soc_v` with each cell's voltage in them, were all at `end_soc`.
    The step's `drawn_ah` is overwritten.
    """
    ceiling = loads.ceiling
    peak_w = loads.envelope_w
    lowest = 0
    lowest_v = inf
    for i in range(len(equal_soc_v)):
        cell: Cell = cells[i]
        step.drawn_ah = end_ah
        rested_v, sag_v = under_load(circuit, cell, step, branch_a, ceiling, peak_w, 1.0, step.at_cut_off_v)
        if rested_v - sag_v < lowest_v:  # never true of a cell without an estimate, whose voltage is NaN
            lowest = i
            lowest_v = rested_v - sag_v
        step.drawn_ah = (cell.soc - end_soc) * cell.capacity_ah
        rested_v, sag_v = under_load(circuit, cell, step, branch_a, ceiling, peak_w, 1.0, step.at_cut_off_v)
        equal_soc_v[i] = rested_v - sag_v
    return lowest
