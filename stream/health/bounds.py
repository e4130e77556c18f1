"""The pack file's limits and race, with every default filled in and scaled to one series element."""

from math import inf, nan
from typing import NamedTuple

from stream.blocks import Layout, Quantity
from stream.config.pack import Pack
from stream.errors import InputError
from stream.geography import to_metres

CELL_HEAT_J_PER_KG_K = 1000.0  # a usual specific heat of a lithium-ion cell
CELL_KG_PER_AH = 0.02  # a usual mass, for a cell file that gives none
DRIVER_CHANGE_S = 180.0  # the usual stop halfway through an endurance
SHORTEST_ENDURANCE_S = 900.0  # a shorter race is taken to have no driver change


class Bounds(NamedTuple):
    dt_s: float  # one tick
    series: float  # cells in series, even where one representative cell is estimated
    min_v: float  # a cell's cut-off
    max_v: float  # a cell's highest voltage
    discharge_a: float  # the cells' rating; infinite if unknown
    charge_a: float  # the cells' rating; infinite if unknown
    temperature_c: float  # the rules' limit
    power_w: float  # the rules' limit, for the whole pack
    current_a: float  # the rules' limit
    heat_j_per_k: float  # a cell's nominal heat capacity
    capacity_shortfall: float  # the least that is reported, as a share of the median cell's capacity
    soc_shortfall: float  # the least that is reported
    resistance_excess: float  # the least that is reported, as a share of the median cell's resistance
    temperature_excess_k: float  # the least that is reported
    distance_m: float  # the race's; NaN unless it is given and the car measures distance
    duration_s: float  # the race's; NaN if not given
    stop_s: float  # the part of the duration for which the car stands
    laps: float  # the race's; NaN unless it is given and the car can count laps
    lap_m: float  # NaN if not given
    has_laps: float  # 1 if the car has any way to count laps, else 0
    has_lap_signal: float  # likewise
    has_gps: float  # likewise
    gate_latitude_deg: float  # of the middle of [race] gate; NaN without one
    gate_longitude_deg: float
    gate_half_east_m: float  # from there to one end; 0 for a gate that is a point
    gate_half_north_m: float


def resolve_bounds(pack: Pack, layout: Layout) -> Bounds:
    settings = pack.settings
    limits = settings.limits
    race = settings.race
    ratings = pack.cell.ratings
    min_v = limits.cell_min_v or pack.cell.voltage_min_v
    max_v = limits.cell_max_v or pack.cell.voltage_max_v
    if min_v >= max_v:
        raise InputError(
            f"{pack.path}, [limits]: cell_min_v ({min_v:g} V) must lie below cell_max_v ({max_v:g} V). "
            "Correct one of them."
        )

    def rating_a(setting_a: float | None, sheet_a: float | None) -> float:
        return (sheet_a or inf) * pack.size if setting_a is None else setting_a * settings.parallel

    measures_distance = bool(layout.quantities & {Quantity.SPEED, Quantity.DISTANCE})
    has_lap_signal = Quantity.LAP in layout.quantities
    has_gps = Quantity.LATITUDE in layout.quantities
    has_laps = has_lap_signal or has_gps or bool(measures_distance and race.lap_km)
    laps_by_length = nan if measures_distance else (race.distance_km or nan) / (race.lap_km or nan)
    gate = race.gate if race.gate and has_gps else ((nan, nan),)
    gate_deg = (0.5 * (gate[0][0] + gate[-1][0]), 0.5 * (gate[0][1] + gate[-1][1]))
    gate_half_m = to_metres(*gate[0], *gate_deg) if len(gate) == 2 else (0.0, 0.0)
    usual_stop_s = DRIVER_CHANGE_S if (race.duration_s or 0.0) >= SHORTEST_ENDURANCE_S else 0.0
    mass_kg = ratings.mass_kg or CELL_KG_PER_AH * pack.cell.capacity_ah
    values = Bounds(
        dt_s=pack.dt_s,
        series=settings.series,
        min_v=min_v,
        max_v=max_v,
        discharge_a=rating_a(limits.cell_discharge_a, ratings.discharge_a),
        charge_a=rating_a(limits.cell_charge_a, ratings.charge_a),
        temperature_c=limits.temperature_max_c,
        power_w=1000.0 * limits.power_kw,
        current_a=limits.current_a,
        heat_j_per_k=CELL_HEAT_J_PER_KG_K * mass_kg * pack.size,
        capacity_shortfall=limits.capacity_shortfall,
        soc_shortfall=limits.soc_shortfall,
        resistance_excess=limits.resistance_excess,
        temperature_excess_k=limits.temperature_excess_k,
        distance_m=1000.0 * race.distance_km if race.distance_km and measures_distance else nan,
        duration_s=race.duration_s or nan,
        stop_s=usual_stop_s if race.stop_s is None else race.stop_s,
        laps=(race.laps or laps_by_length) if has_laps else nan,
        lap_m=1000.0 * (race.lap_km or nan),
        has_laps=has_laps,
        has_lap_signal=has_lap_signal,
        has_gps=has_gps,
        gate_latitude_deg=gate_deg[0],
        gate_longitude_deg=gate_deg[1],
        gate_half_east_m=gate_half_m[0],
        gate_half_north_m=gate_half_m[1],
    )
    return Bounds(*map(float, values))  # an int among them would make Numba compile the kernels again
