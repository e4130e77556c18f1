"""The chance that the run ends in each step of the descent."""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array
from stream.health.energy.descent import STEP_SOC, TINY_V, Descent
from stream.health.energy.loads import Loads
from stream.health.energy.voltages import LoadedModel
from stream.records import Records

CUT_OFF_BLUR_V = 0.03  # for the model's error: a peak that comes this near to cut-off may reach it
KNEE_SOC = 0.25  # below this, a cell's resistance only grows as it empties


class Stops(NamedTuple):
    """One value for each step."""

    chance: Array  # with the run's peaks
    steady_chance: Array  # under its mean load alone
    peak_sag_v: Array  # under the envelope of the peaks


def find_stops(model: LoadedModel, cell: Records, descent: Descent, loads: Loads) -> Stops:
    soc = descent.soc
    envelope = model.evaluate(
        cell, soc, descent.rise_k, loads.envelope_w, descent.at_cut_off_v, descent.usual_v
    )
    peak_sag_v = _never_easing(envelope["sag_v"], soc)

    # To save time, the single peaks are evaluated only at the step where their envelope reaches cut-off.
    # At every other step, each is taken to cause the same share of the envelope's sag.
    at = int((peak_sag_v > descent.headroom_v).argmax())
    each = model.evaluate(
        cell, soc[at], descent.rise_k[at], loads.peaks_w, descent.at_cut_off_v[at], descent.usual_v[at]
    )
    shares = each["sag_v"] / max(envelope["sag_v"][at], TINY_V)
    # Hard laps come in runs. So the peaks return in their own order, once for each that may come first.
    order = (np.arange(len(soc))[:, None] + np.arange(len(shares))) % len(shares)
    below_cut_off_v = peak_sag_v[:, None] * shares[order] - descent.headroom_v[:, None]
    peak_hazard = _cut_off_chance(below_cut_off_v) * np.minimum(descent.size_soc / STEP_SOC, 1.0)[:, None]

    steady_hazard = _cut_off_chance(_never_easing(descent.steady_sag_v, soc) - descent.headroom_v)
    steady_hazard[descent.surface_soc < 0.0] = 1.0  # an empty surface gives no current, whatever lies beneath
    steady_hazard[-1] = 1.0  # so that the chances add up to 1
    chance = _first_stop(np.maximum(peak_hazard, steady_hazard[:, None])).sum(axis=1) / len(shares)
    return Stops(chance, _first_stop(steady_hazard), peak_sag_v)


def _never_easing(sag_v: Array, soc: Array) -> Array:
    """A cell file has no data below the SOC at which its tests stopped, and its resistance may fall there."""
    above_knee = int((soc >= KNEE_SOC).sum())
    return np.append(sag_v[:above_knee], np.maximum.accumulate(sag_v[above_knee:]))


def _cut_off_chance(below_cut_off_v: Array) -> Array:
    return np.minimum(np.maximum(0.5 + below_cut_off_v * (0.5 / CUT_OFF_BLUR_V), 0.0), 1.0)


def _first_stop(hazard: Array) -> Array:
    """The chance that the run ends in each step. `hazard` is that chance once the step has been reached."""
    stops = hazard.copy()
    stops[1:] *= (1.0 - hazard[:-1]).cumprod(axis=0)
    return stops
