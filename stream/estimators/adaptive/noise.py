"""The filters' priors and noise. One set of constants serves all cells, scaled by the cell file."""

import numpy as np

from stream.compiled import equation
from stream.config.pack import Pack
from stream.records import Record, Records, new_records, view

OFFSET_STD_C_RATE = 0.025  # of the current sensor, where the pack file does not say

# A flat OCV comes from a two-phase electrode, such as LFP. Its voltage depends on the charge history in
# ways that a fit to a few tests does not show, so the model's errors are scaled up.
FLAT_SOC_RANGE = (0.2, 0.9)  # the rise is measured between these, clear of the knees
FLAT_RISE_V = 0.2  # an OCV with this rise has its errors doubled
MAX_FLATNESS = 6.0  # the largest scale, so that the voltage still counts for something
FLAT_LOAD_POWER = 0.75  # of that scale, for the errors under load

# A borrowed curve is off over wider stretches than a measured one, and most of all toward empty.
BORROWED_SCALE = 2.0
BORROWED_EMPTY_SCALE = 3.0
# Such a file's relaxation is borrowed too, or comes from short logs. It misses more of what follows a load.
BORROWED_DRIFT_SCALE = 3.0

WARM_C = 25.0  # the model's errors under load grow below this


class NoiseModel(Record):
    """Standard deviations, and how long errors stay correlated.

    A `_c_rate` is a current over the capacity.
    A `_correlation_soc` is the SOC moved while an error decays by 1/e.
    The model's errors and the load before a start were tuned on the accuracy protocol's tuning cycles.
    """

    # The sensors, from the pack file.
    voltage_noise_v: float
    offset_std_a: float
    gain_std: float

    # The model's error, from the cell file's [error] table.
    rest_error_v: float
    load_error_fraction: float  # of the overpotential
    borrowed_ocv: bool  # its curve is another cell's
    flatness: float  # the factor by which a flat OCV scales the errors; see FLAT_RISE_V

    # Priors: how far an unknown pack may be from its cell file, as fractions.
    capacity_std: float = 0.1
    joint_std: float = 0.5  # of the resistance at 25 °C
    resistance_std: float = 0.15
    polarisation_std: float = 0.047

    # Narrow priors, which half of all packs and half of all sensors are assumed to meet.
    typical_capacity_std: float = 0.02
    typical_offset_ratio: float = 0.15  # over `offset_std_a`

    # Capacity is learned in full after this swing of SOC. Over less, it would fit the model's error.
    capacity_evidence_soc: float = 0.15

    # It is not learned below this SOC, where the model does not hold, and in full from twice this.
    capacity_floor_soc: float = 0.03
    wrong_file_floor_soc: float = 0.1  # likewise, with another cell's file
    # A cold or hard-driven cell nears its cut-off far above that SOC, which shows as a rise of resistance.
    capacity_rise: float = 0.7  # the logarithm of the rise at which capacity is learned at 1/e of the rate

    # There the model may fail outright. SOC takes half its update when the error states' RMS is this.
    failing_sigmas: float = 1.0

    # Process noise, over one whole unit of SOC moved.
    capacity_process_std: float = 0.002  # ageing
    resistance_process_std: float = 0.01  # ageing
    counting_process_std: float = 0.001  # charge missed between current samples

    # The OCV's error.
    ocv_error_ratio: float = 0.7  # over `rest_error_v`
    ocv_shift_soc: float = 0.001  # along the SOC axis
    flat_shift_soc: float = 0.007  # what a flat OCV adds to that at empty, for each unit of `flatness`
    steep_slope_share: float = 0.3  # how far the shift acts on a knee's own slope, and not on the broad one
    ocv_hysteresis_ratio: float = 0.14  # over the hysteresis voltage
    ocv_correlation_soc: float = 0.11

    # The error of each part of the overpotential. Each ratio is over `load_error_fraction` of that part.
    fast_error_ratio: float = 1.3
    asymmetry_error_ratio: float = 0.85
    middle_error_ratio: float = 7.1
    slow_error_ratio: float = 2.5
    # The slow error also covers this much of the whole steady drop, which no current step can tell from SOC.
    sustained_error_ratio: float = 0.9
    fast_correlation_soc: float = 0.17
    middle_correlation_soc: float = 0.29
    slow_correlation_soc: float = 3.5

    # Errors that follow the recent load. Each ratio is over `load_error_fraction` of its overpotential.
    drift_error_ratio: float = 0.46
    sustained_drift_ratio: float = 0.3  # what the mean load of the last minutes adds to it
    drift_correlation_s: float = 76.0
    white_error_ratio: float = 2.4  # uncorrelated from one second to the next

    white_error_v: float = 0.001  # likewise, at any load
    step_error_ratio: float = 0.3  # over the voltage of a current step in the last half second

    # Under a wrong cell file, no error state grows past this. While one is there, the SOC has process noise.
    max_error_sigmas: float = 6.0
    hidden_soc_std: float = 0.0015  # per square root of a second

    # Near empty, errors under load grow by the factor 1 + gain * exp(-soc / range).
    empty_error_gain: float = 3.0
    empty_error_range_soc: float = 0.13
    # So they do on a knee, where a small error of the surface's SOC is a large voltage.
    steep_from_v: float = 3.0  # the OCV's slope at which that begins
    steep_error_gain: float = 0.75  # for each further volt of slope
    cold_doubling_k: float = 38.0  # they have also doubled this far below WARM_C
    # Resistance rises toward empty, so a loaded voltage shows SOC too. The filter trusts this share of that.
    resistance_slope_share: float = 0.62

    # The unobserved load before the first voltage.
    start_mean_c_rate: float = 0.62  # of a driving car; more misplaces a parked one with a false current
    start_std_c_rate: float = 0.35
    start_rest_std_c_rate: float = 0.05  # of a car at rest
    start_current_s: float = 20.0  # for how long the first current has probably flowed
    start_averaging_s: float = 1000.0  # slower branches have averaged the load, so are better known
    start_hysteresis: float = 0.85  # how far toward discharge a driving car's hysteresis probably is

    # The published `soc_std` allows for loads that are unlike the tuning cycles.
    misfit_variance_share: float = 0.55  # its variance grows by this, times the error states' mean square
    soc_std_floor: float = 0.002

    # Priors: how the cells of one pack differ, as fractions.
    cell_soc_std: float = 0.03
    cell_capacity_std: float = 0.04
    cell_resistance_std: float = 0.08
    cell_polarisation_std: float = 0.1
    cell_error_v: float = 0.001  # the size of `CellState.VOLTAGE_ERROR`


def noise_model_for(pack: Pack, cells: int, capacity_ah: float) -> Records:
    """One `NoiseModel`, scaled to a pack's sensors and cell file."""
    sensors = pack.settings.sensors
    offset_std_a = sensors.current_offset_std_a
    low_v, high_v = np.interp(FLAT_SOC_RANGE, pack.cell.ocv.soc, pack.cell.ocv.voltage_v)
    flatness = float(min(1.0 + (FLAT_RISE_V / (high_v - low_v)) ** 2, MAX_FLATNESS))
    records = new_records(NoiseModel)
    noise = view(NoiseModel, records)
    noise.voltage_noise_v = sensors.voltage_noise_v
    noise.offset_std_a = OFFSET_STD_C_RATE * capacity_ah if offset_std_a is None else offset_std_a
    noise.gain_std = sensors.current_gain_std
    noise.rest_error_v = pack.cell.error.rest_v * flatness
    noise.load_error_fraction = pack.cell.error.load_fraction * flatness**FLAT_LOAD_POWER
    noise.ocv_hysteresis_ratio *= flatness
    noise.borrowed_ocv = pack.cell.error.borrowed_ocv
    noise.flatness = flatness
    noise.cell_error_v *= flatness
    if noise.borrowed_ocv:
        noise.ocv_shift_soc *= BORROWED_SCALE
        noise.ocv_correlation_soc *= BORROWED_SCALE
        noise.empty_error_gain *= BORROWED_EMPTY_SCALE
        noise.slow_error_ratio *= BORROWED_SCALE
        noise.drift_error_ratio *= BORROWED_DRIFT_SCALE
    if cells == 1:  # a single cell cannot differ from its pack
        noise.cell_soc_std = 0.0
        noise.cell_capacity_std = 0.0
        noise.cell_resistance_std = 0.0
        noise.cell_polarisation_std = 0.0
    return records


@equation
def flat_curve_soc_std(noise: NoiseModel, soc: float) -> float:
    """How far a flat curve's steps and knee may lie from the file's. That grows with the way from full."""
    return noise.flat_shift_soc * (noise.flatness - 1.0) * max(1.0 - soc, 0.0)


@equation
def ocv_error_v(
    noise: NoiseModel, soc: float, slope_v: float, broad_slope_v: float, hysteresis_v: float
) -> float:
    """The standard deviation of the cell file's OCV, where it has these slopes and this hysteresis."""
    steep_v = broad_slope_v + noise.steep_slope_share * max(slope_v - broad_slope_v, 0.0)
    return np.sqrt(
        (noise.ocv_error_ratio * noise.rest_error_v) ** 2
        + (noise.ocv_shift_soc * steep_v) ** 2
        + (flat_curve_soc_std(noise, soc) * broad_slope_v) ** 2
        + (noise.ocv_hysteresis_ratio * hysteresis_v) ** 2
    )


@equation
def model_holds(noise: NoiseModel, soc: float, mismatch_level: float) -> float:
    """From 0 near empty and past either end of the curve, to 1 where capacity may be learned in full."""
    floor = noise.capacity_floor_soc + mismatch_level * (
        noise.wrong_file_floor_soc - noise.capacity_floor_soc
    )
    return min(max(min(soc / floor - 1.0, 1.0 + (1.0 - soc) / noise.capacity_floor_soc), 0.0), 1.0)


@equation
def clear_of_cut_off(noise: NoiseModel, ohm: float, half_charged_ohm: float) -> float:
    """From 1 while an emptying cell's resistance is no more than at half charge, toward 0 as it climbs."""
    return np.exp(-((np.log(max(ohm / half_charged_ohm, 1.0)) / noise.capacity_rise) ** 2))


@equation
def error_growth(noise: NoiseModel, surface_soc: float, steepest_v: float) -> float:
    """The factor by which the errors under load grow toward empty, and beside this slope of the OCV."""
    near_empty = np.exp(-max(surface_soc, 0.0) / noise.empty_error_range_soc)
    steep_v = max(steepest_v - noise.steep_from_v, 0.0)
    return 1.0 + noise.empty_error_gain * near_empty + noise.steep_error_gain * steep_v


@equation
def load_error_fraction(noise: NoiseModel, growth: float, temperature_c: float) -> float:
    """The relative error of the cell file's overpotential, given its `error_growth`."""
    cold = max(WARM_C - temperature_c, 0.0) / noise.cold_doubling_k
    return noise.load_error_fraction * growth * (1.0 + cold)
