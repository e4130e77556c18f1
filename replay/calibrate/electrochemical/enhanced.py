"""The enhanced single-particle model's fit, from a similar cell's parameters (Allam and Onori 2020, A).

It minimises three errors together: the voltage's, and each electrode's SOC against the counted charge.
The paper fits only the parameters that a ranking chooses. That leaves twice the error on a measured
cell, so all are then refined together, each held near its value as far as the voltage allows.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from replay.calibrate.electrochemical.ranking import Rank, rank
from replay.calibrate.electrochemical.recordings import Recording, spans_temperatures, valid_temperature_c
from replay.calibrate.electrochemical.search import Bound, checked_rms_v, evolve, refine, rms, rounded
from stream.blocks import Array
from stream.config.cell import CellFile
from stream.config.electrochemistry import Electrochemistry
from stream.models.electrochemical.particle import finite_volume_particle
from stream.models.electrochemical.response import spme_response
from stream.models.electrochemical.spme import build_spme
from stream.models.electrochemical.wear import wear_at

_SIZE = Bound(0.7, 1.4)
_PORES = Bound(0.7, 1.3)
_RATE = Bound(0.05, 50.0)
# The 18 candidates, each with its range as a factor on the similar cell's value.
FACTORS = {
    "area_m2": _SIZE,
    **{
        f"{electrode}.{name}": bound
        for electrode in ("anode", "cathode")
        for name, bound in {
            "thickness_m": _SIZE,
            "active_fraction": Bound(0.9, 1.1),
            "porosity": _PORES,
            "radius_m": Bound(0.3, 3.0),
            "diffusivity_m2_per_s": _RATE,
            "rate_constant": _RATE,
        }.items()
    },
    "separator.thickness_m": Bound(0.3, 3.0),
    "electrolyte.diffusivity_m2_per_s": Bound(0.3, 20.0),
    "electrolyte.conductivity_s_per_m": Bound(0.3, 10.0),
    "electrolyte.transference": Bound(0.5, 2.0),
    "contact_ohm": Bound(0.05, 100.0),
}
ACTIVATIONS = tuple(
    f"{electrode}.{process}_activation_j_per_mol"
    for electrode in ("anode", "cathode")
    for process in ("reaction", "diffusion")
)
SOC_WEIGHT_V = 1.0  # a point of SOC counts as 10 mV
DIFFERENCE_STEP = 0.01  # of each parameter, for its sensitivity
LEAST_CONTACT_OHM_AH = 0.002  # a factor could not move a contact resistance of zero
LARGEST_SHARE = 0.95


class Identified(NamedTuple):
    chemistry: Electrochemistry
    error_v: float
    ranks: list[Rank]


def fit_electrochemistry(
    cell: CellFile, similar: Electrochemistry, recordings: Sequence[Recording]
) -> Identified:
    """Fit a cell whose OCV and capacity are known."""
    adopted = adopt(similar, cell, recordings)

    # Sensitivities are local, and a power cell is far from an energy cell. So fit three coarse factors first.
    def errors_v(factors: Mapping[str, float]) -> Array:
        return enhanced_errors(_redesigned(adopted, **factors), cell.capacity_ah, recordings)[0]

    design = evolve(errors_v, {"thickness": Bound(0.15, 1.5), "kinetics": _RATE, "diffusion": _RATE})
    found = identify(_redesigned(adopted, **design), cell.capacity_ah, recordings)
    return _refined(found, cell.capacity_ah, recordings)


def _refined(found: Identified, capacity_ah: float, recordings: Sequence[Recording]) -> Identified:
    def errors(values: Mapping[str, float]) -> Array:
        return enhanced_errors(changed(found.chemistry, values), capacity_ah, recordings)

    bounds = {name: _range(name, _value(found.chemistry, name)) for name in FACTORS}
    bounds |= _activation_bounds(recordings)
    values = refine(errors, bounds, {name: _value(found.chemistry, name) for name in bounds})
    error_v = rms(errors(values)[0])
    if error_v > found.error_v:
        values = {}
        error_v = found.error_v
    best = changed(found.chemistry, {**values, "error_v": round(error_v, 4)})
    return Identified(Electrochemistry.model_validate(best.model_dump()), error_v, found.ranks)


def _activation_bounds(recordings: Sequence[Recording]) -> dict[str, Bound]:
    return dict.fromkeys(ACTIVATIONS, Bound(0.0, 100_000.0)) if spans_temperatures(recordings) else {}


def _redesigned(
    chemistry: Electrochemistry, thickness: float, kinetics: float, diffusion: float
) -> Electrochemistry:
    """The same materials and capacity, with both electrodes' thickness and rates scaled."""
    factors = {"area_m2": 1.0 / thickness}
    for electrode in ("anode", "cathode"):
        factors[f"{electrode}.thickness_m"] = thickness
        factors[f"{electrode}.rate_constant"] = kinetics
        factors[f"{electrode}.diffusivity_m2_per_s"] = diffusion
    return changed(chemistry, {name: rounded(by * _value(chemistry, name)) for name, by in factors.items()})


def identify(start: Electrochemistry, capacity_ah: float, recordings: Sequence[Recording]) -> Identified:
    """Rank the candidates at `start`, and search those that the recordings can tell apart."""

    def errors(values: Mapping[str, float]) -> Array:
        return enhanced_errors(changed(start, values), capacity_ah, recordings).ravel()

    nominal = {name: _value(start, name) for name in FACTORS}
    unchanged = errors({})
    ranks = rank(
        {
            name: (errors({name: (1 + DIFFERENCE_STEP) * nominal[name]}) - unchanged) / DIFFERENCE_STEP
            for name in FACTORS
        }
    )
    bounds = {each.name: _range(each.name, nominal[each.name]) for each in ranks if each.chosen}
    bounds |= _activation_bounds(recordings)
    best = changed(start, evolve(errors, bounds))
    error_v = checked_rms_v(enhanced_errors(best, capacity_ah, recordings)[0], "electrochemical model")
    return Identified(Electrochemistry.model_validate(best.model_dump()), error_v, ranks)


def adopt(similar: Electrochemistry, cell: CellFile, recordings: Sequence[Recording]) -> Electrochemistry:
    """Give a similar cell this one's capacity and OCV. The anode's potential stays: Up = OCV + Un."""
    model = build_spme(similar, finite_volume_particle())
    size = cell.capacity_ah / wear_at(model.wear, 0.0, 1.0).capacity_ah
    anode = similar.anode
    cathode = similar.cathode
    soc = np.array(cell.ocv.soc[::-1])
    anode_v = np.interp(
        anode.empty + soc * (anode.full - anode.empty), anode.stoichiometry, anode.potential_v
    )
    inner_x = cathode.empty + soc * (cathode.full - cathode.empty)
    # Beyond the window nothing was measured, so the curve keeps the similar cell's shape.
    old_x = np.array(cathode.stoichiometry)
    new_x = np.union1d(inner_x.round(6), old_x[(old_x < inner_x[0]) | (old_x > inner_x[-1])])
    shift_v = cell.ocv.voltage_v[::-1] + anode_v - np.interp(inner_x, old_x, cathode.potential_v)
    new_v = np.interp(new_x, old_x, cathode.potential_v) + np.interp(new_x, inner_x, shift_v)
    per_kelvin = np.interp(new_x, inner_x, cell.ocv.temperature_v_per_k[::-1])
    return changed(
        similar,
        {
            "area_m2": rounded(similar.area_m2 * size),
            "contact_ohm": rounded(max(similar.contact_ohm / size, LEAST_CONTACT_OHM_AH / cell.capacity_ah)),
            "valid_temperature_c": valid_temperature_c(recordings),
            "anode.temperature_v_per_k": None,
            "cathode.stoichiometry": new_x.tolist(),
            "cathode.potential_v": new_v.round(5).tolist(),
            "cathode.temperature_v_per_k": per_kelvin.round(7).tolist(),
            "thermal.heat_capacity_j_per_k": rounded(similar.thermal.heat_capacity_j_per_k * size),
            "thermal.cooling_w_per_k": rounded(similar.thermal.cooling_w_per_k * size ** (2 / 3)),
        },
    )


def changed(chemistry: Electrochemistry, values: Mapping[str, Any]) -> Electrochemistry:
    """A copy with some values replaced, each named by its dotted key."""
    update: dict[str, Any] = {}
    for name, value in values.items():
        table, _, key = name.rpartition(".")
        if table:
            update[table] = update.get(table, getattr(chemistry, table)).model_copy(update={key: value})
        else:
            update[key] = value
    return chemistry.model_copy(update=update)


def _value(chemistry: Electrochemistry, name: str) -> float:
    table, _, key = name.rpartition(".")
    return getattr(getattr(chemistry, table) if table else chemistry, key)


def _range(name: str, nominal: float) -> Bound:
    share = name.endswith(("fraction", "porosity", "transference"))
    low, high = (nominal * factor for factor in FACTORS[name])
    return Bound(low, min(high, LARGEST_SHARE) if share else high)


def enhanced_errors(
    chemistry: Electrochemistry, capacity_ah: float, recordings: Sequence[Recording]
) -> Array:
    """(3, rows): the voltage's error, then the anode's and the cathode's error in SOC."""
    model = build_spme(chemistry, finite_volume_particle())
    error_v = [spme_response(model, r.load, r.start_soc)["voltage_v"] - r.voltage_v for r in recordings]
    drawn_ah = np.concatenate([recording.load.drawn_ah for recording in recordings])
    window_ah = (
        built.charge_as * abs(given.full - given.empty) / 3600.0
        for built, given in ((model.anode, chemistry.anode), (model.cathode, chemistry.cathode))
    )
    error_soc = [SOC_WEIGHT_V * drawn_ah * (1.0 / capacity_ah - 1.0 / each_ah) for each_ah in window_ah]
    return np.array([np.concatenate(error_v), *error_soc])
