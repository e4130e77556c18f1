"""The limiting cell's way down to empty: its steps, how warm it is at each, and the voltages there."""

from math import ceil, exp, isfinite, sqrt
from typing import NamedTuple

from stream.blocks import Array
from stream.compiled import lean_kernel
from stream.health.bounds import Bounds
from stream.health.cell_model import Cell
from stream.health.energy.cold import kept_warming
from stream.health.energy.loads import Loads
from stream.health.energy.voltages import Step, cut_off_chance, under_load
from stream.health.load import PEAK_SPAN_SOC
from stream.health.thermal import Thermal
from stream.models.circuit import Circuit, advance_heat, core_temperature, relax
from stream.records import Records

STEP_SOC = PEAK_SPAN_SOC  # so that the cell meets one peak in each step
MOST_STEPS = 115  # bounds the work when an estimate is wild
LOWEST_SOC = -0.05  # the steps go this far below empty, where a cut-off below the OCV curve's end lies
ROUNDING_STEPS = 1e-6  # an SOC this close above an edge adds no step
OFFSET_FADE_SOC = 0.1  # the present model error fades by 1/e over this: it says little of a lower SOC
MOST_COOLING_K = 30.0  # a cooling rate that was learned in minutes cannot be followed for hours
KNEE_SOC = 0.25  # below this, a cell's resistance only grows as it empties


class Warming(NamedTuple):
    """The sensors' rise r under the mean cell's heat q: dr/dt = k_per_j q - cooling_k_s - r / tau_s."""

    k_per_j: float
    cooling_k_s: float
    tau_s: float
    spare_k: float  # the rise ends at the temperature limit, where the car would have to stop


class Start(NamedTuple):
    """What the descent needs of the present, beside the cells."""

    min_v: float  # the cut-off
    usual_v: float  # a first guess of the mean cell's voltage
    offset_v: float  # how far the limiting cell's readings lie above its model
    heat: float  # see `circuit.advance_heat`
    branch_a: Array  # (B,)


def expected_warming(thermal: Thermal, bounds: Bounds) -> Warming:
    if not isfinite(thermal.temperature_c):
        return Warming(k_per_j=0.0, cooling_k_s=0.0, tau_s=1.0, spare_k=0.0)
    kept = kept_warming(thermal.temperature_c)
    return Warming(
        k_per_j=kept * thermal.heating_gain / bounds.heat_j_per_k,
        cooling_k_s=kept * thermal.cooling_k_s,
        tau_s=1.0 / thermal.cooling_per_s,
        spare_k=max(bounds.temperature_c - thermal.temperature_c, 0.0),
    )


def count_steps(soc: float) -> int:
    """The steps lie on a fixed grid, so that the forecast does not jitter as the SOC moves along it."""
    return min(max(ceil((soc - LOWEST_SOC) / STEP_SOC - ROUNDING_STEPS), 1), MOST_STEPS)


@lean_kernel
def descend(
    circuit: Circuit,
    cell: Cell,
    mean: Cell,
    start: Start,
    warming: Warming,
    loads: Loads,
    steps: Records,
    branch_a: Array,
) -> tuple[int, float]:
    """Fill in each `Step`, and its row of `branch_a`, until the mean load alone takes `cell` to cut-off.

    Return the number of those steps, and the energy that the mean cell would give without peaks.
    """
    ceiling = loads.ceiling
    steady_w = loads.steady_w[0]
    rms_w = sqrt(loads.equal_loss_w[0] * steady_w)
    usual_v = start.usual_v
    heat = start.heat
    top_soc = cell.soc
    elapsed_s = 0.0
    sensor_rise_k = 0.0
    deepest_v = 0.0
    given_wh = 0.0
    steady_wh = 0.0
    steady_survival = 1.0
    for n in range(len(steps)):
        step: Step = steps[n]
        step.size_soc = max(top_soc - LOWEST_SOC - STEP_SOC * (len(steps) - 1 - n), 0.0)
        soc = top_soc - 0.5 * step.size_soc
        top_soc -= step.size_soc
        size_ah = step.size_soc * cell.capacity_ah
        step.drawn_ah = (cell.soc - soc) * cell.capacity_ah
        offset_share = exp((soc - cell.soc) / OFFSET_FADE_SOC)

        # A past peak met the slow branches before they had filled, so they are followed from the present.
        step_s = 3600.0 * size_ah * usual_v / steady_w
        for k in range(len(circuit.tau_s)):
            after_s = elapsed_s + 0.5 * step_s
            branch_a[n, k] = relax(start.branch_a[k], steady_w / usual_v, circuit.tau_s[k], after_s)
        elapsed_s += step_s
        heat = advance_heat(heat, rms_w / usual_v / circuit.capacity_ah, mean.core_c + sensor_rise_k, step_s)
        step.rise_k = core_temperature(sensor_rise_k, heat, circuit.core_k)
        step.rise_k -= core_temperature(0.0, start.heat, circuit.core_k)

        # The mean cell gives the energy, and makes the heat.
        step.usual_v = usual_v
        slow_a = branch_a[n]
        mean_v, loss_v = under_load(circuit, mean, step, slow_a, ceiling, loads.equal_loss_w, 1.0, usual_v)
        _, mean_sag_v = under_load(circuit, mean, step, slow_a, ceiling, loads.steady_w, 1.0, usual_v)
        level_v = offset_share * mean.level_v
        usual_v = max(mean_v + level_v - loss_v, start.min_v)
        step.usual_v = usual_v
        step.until_wh = given_wh + 0.5 * size_ah * usual_v
        given_wh += size_ah * usual_v
        heat_w = steady_w * min(loss_v / usual_v, 1.0)
        settled_k = (warming.k_per_j * heat_w - warming.cooling_k_s) * warming.tau_s
        sensor_rise_k = relax(sensor_rise_k, settled_k, warming.tau_s, step_s)
        sensor_rise_k = min(max(sensor_rise_k, -MOST_COOLING_K), warming.spare_k)

        # The limiting cell ends the run.
        rested_v, steady_sag_v = under_load(
            circuit, cell, step, slow_a, ceiling, loads.steady_w, 1.0, usual_v
        )
        step.at_cut_off_v = start.min_v + max(mean_v - rested_v, 0.0)
        step.headroom_v = rested_v + offset_share * start.offset_v - start.min_v
        _, sag_v = under_load(circuit, cell, step, slow_a, ceiling, loads.envelope_w, 1.0, step.at_cut_off_v)
        # A cell file has no data below the SOC at which its tests stopped, and its resistance may fall there.
        deepest_v = max(deepest_v, sag_v) if soc < KNEE_SOC else sag_v
        step.sag_gain = deepest_v / sag_v if sag_v > 0.0 else 1.0
        step.in_peak_v = rested_v - deepest_v

        steady_step_wh = size_ah * max(mean_v + level_v - mean_sag_v, start.min_v)
        steady_wh += 0.5 * steady_survival * steady_step_wh
        steady_survival *= 1.0 - cut_off_chance(step, step.sag_gain * steady_sag_v)
        steady_wh += 0.5 * steady_survival * steady_step_wh
        if steady_survival == 0.0:
            return n + 1, steady_wh
    return len(steps), steady_wh
