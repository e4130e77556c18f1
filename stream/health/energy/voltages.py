"""The cell model under an expected load, at one step of the way down to empty."""

from stream.blocks import Array
from stream.compiled import equation
from stream.health.cell_model import Cell, cell_voltage
from stream.health.energy.loads import Ceiling
from stream.models.circuit import Circuit
from stream.records import Record

FAST_BRANCH_S = 10.0  # a faster branch sees the sagged voltage of a peak, a slower one the usual voltage
SLOW_BRANCH_S = 100.0  # a slower branch follows the mean load, and no single peak
DISCHARGED_HYSTERESIS = -1.0  # the state after a long discharge
CUT_OFF_BLUR_V = 0.03  # for the model's error: a load that comes this near to cut-off may reach it


class Step(Record):
    """One step of the descent, at its middle."""

    drawn_ah: float  # from now
    size_soc: float  # the first step is a partial one
    until_wh: float  # what the mean cell has given by then
    rise_k: float  # of the cores, from now
    usual_v: float  # the mean cell's, less the run's losses
    at_cut_off_v: float  # the mean cell's, when the limiting cell is at cut-off
    headroom_v: float  # how far the limiting cell may sag
    in_peak_v: float  # the limiting cell's, under the envelope of the peaks
    sag_gain: float  # 1, or more where the cell file's resistance falls towards empty


@equation
def under_load(
    circuit: Circuit,
    cell: Cell,
    step: Step,
    branch_a: Array,
    ceiling: Ceiling,
    load_w: Array,
    hardness: float,
    loaded_v: float,
) -> tuple[float, float]:
    """The cell's rested voltage at this step, and how far `hardness` times this load pulls it down.

    `loaded_v` is the mean cell's voltage under the load, which converts power to current.
    `branch_a` holds the slow branches' currents at this step. The others are overwritten.
    """
    for k in range(len(branch_a)):
        if circuit.tau_s[k] < SLOW_BRANCH_S:
            branch_v = loaded_v if circuit.tau_s[k] < FAST_BRANCH_S else step.usual_v
            branch_a[k] = min(min(hardness * load_w[1 + k], ceiling.power_w) / branch_v, ceiling.current_a)
    current_a = min(min(hardness * load_w[0], ceiling.power_w) / loaded_v, ceiling.current_a)
    present_c = cell.core_c
    cell.core_c += step.rise_k
    voltages_v = cell_voltage(circuit, cell, step.drawn_ah, DISCHARGED_HYSTERESIS, current_a, branch_a)
    cell.core_c = present_c
    return voltages_v


@equation
def cut_off_chance(step: Step, sag_v: float) -> float:
    """That the limiting cell reaches cut-off, if its model sags this far."""
    return min(max(0.5 + (sag_v - step.headroom_v) * (0.5 / CUT_OFF_BLUR_V), 0.0), 1.0)
