"""The chance that the run ends in each step of the descent."""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Integers
from stream.health.energy.descent import STEP_SOC, Descent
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

    steady_hazard = _cut_off_chance(_never_easing(descent.steady_sag_v, soc) - descent.headroom_v)
    steady_hazard[-1] = 1.0  # so that the chances add up to 1

    # Single peaks matter only from where their envelope nears cut-off, until the mean load alone reaches it.
    first = int((_cut_off_chance(peak_sag_v - descent.headroom_v) + steady_hazard > 0.0).argmax())
    steps = np.arange(first, int((steady_hazard == 1.0).argmax()) + 1)
    hazard = np.repeat(steady_hazard[:, None], len(loads.peaks_w), axis=1)
    hazard[steps] = np.maximum(hazard[steps], _peak_hazard(model, cell, descent, loads.peaks_w, steps))
    return Stops(_first_stop(hazard).mean(axis=1), _first_stop(steady_hazard), peak_sag_v)


def _peak_hazard(
    model: LoadedModel, cell: Records, descent: Descent, peaks_w: Array, steps: Integers
) -> Array:
    """(steps, peaks) the chance of cut-off in each of these steps, for each peak that may come first."""
    count = len(peaks_w)
    at = np.repeat(steps, count)
    points = model.evaluate(
        cell, descent.soc[at], descent.rise_k[at], peaks_w, descent.at_cut_off_v[at], descent.usual_v[at]
    )
    sag_v = _never_easing(points["sag_v"].reshape(-1, count), descent.soc[steps])
    # Hard laps come in runs. So the peaks return in their own order.
    order = (steps[:, None] + np.arange(count)) % count
    below_cut_off_v = np.take_along_axis(sag_v, order, axis=1) - descent.headroom_v[steps, None]
    return _cut_off_chance(below_cut_off_v) * np.minimum(descent.size_soc[steps, None] / STEP_SOC, 1.0)


def _never_easing(sag_v: Array, soc: Array) -> Array:
    """A cell file has no data below the SOC at which its tests stopped, and its resistance may fall there."""
    above_knee = int((soc >= KNEE_SOC).sum())
    return np.concatenate([sag_v[:above_knee], np.maximum.accumulate(sag_v[above_knee:])])


def _cut_off_chance(below_cut_off_v: Array) -> Array:
    return np.minimum(np.maximum(0.5 + below_cut_off_v * (0.5 / CUT_OFF_BLUR_V), 0.0), 1.0)


def _first_stop(hazard: Array) -> Array:
    """The chance that the run ends in each step. `hazard` is that chance once the step has been reached."""
    stops = hazard.copy()
    stops[1:] *= (1.0 - hazard[:-1]).cumprod(axis=0)
    return stops
