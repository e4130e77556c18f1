"""The current sensor's offset, measured directly whenever no current can be flowing.

Over one discharge an offset looks just like a wrong capacity, so these measurements matter to both.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.pack_filter import TINY, WHOLE_UPDATE, correct_pack
from stream.estimators.adaptive.states import PackState
from stream.records import Record, Records, new_records

SENSOR_NOISE_C_RATE = 0.015  # a sensor's noise over a second, and so how far a level reading may wander
MAX_OFFSET_SIGMAS = 2.5  # a reading beyond this many standard deviations of the offset is a real current
CONFLICT_SIGMAS = 3.0  # the offset's variance is widened until a direct measurement is within this

# With the contactors open.
MIN_OFFSET_STD_C_RATE = 0.0005  # these readings give the offset under load no better than this
OPEN_OFFSET_FACTOR = 2.0  # a real current is unlikely here, so the offset may be this much larger
OPEN_NOISE_SIGMAS = 3.0  # and single readings are noisy

# In a parked car.
FAST_S = 5.0  # the time constant that smooths the sensor's noise
STEP_RATIO = 12.0  # over that noise: a larger change is a step, which that mean follows at once
SLOW_S = 30.0  # the time constant that tells a step from a taper
PARKED_S = 90.0  # longer than a stop in traffic or on the grid, where the car still draws current
IDLE_C_RATE = 0.003  # what a parked car may really draw
REAL_CURRENT_SHARE = 0.25  # of a plateau: the further it is from zero, the likelier it is a real current
TAPER_RATIO = 0.5  # over the sensor's noise: if both means stayed this close, there was no step
PLATEAU_MARGIN_RATIO = 0.3  # over the sensor's noise: how far two plateaus of one offset may differ


class PlateauDetector(Record):
    """Finds a plateau: a stretch over which the current sensor's reading stays level."""

    fast_mean_a: float = 0.0  # over FAST_S
    slow_mean_a: float = 0.0  # over SLOW_S
    unrest_a: float = 0.0  # the distance between the two, averaged over SLOW_S
    plateau_a: float = 0.0  # the mean of the present plateau
    plateau_s: float = 0.0  # its length, up to PARKED_S
    tapered: bool = False  # whether the reading came to it gradually
    smallest_a: float = 0.0  # the size of the run's smallest plateau, or of the largest credible offset


def new_detector(noise: NoiseModel) -> Records:
    detector = new_records(PlateauDetector)
    detector["smallest_a"] = MAX_OFFSET_SIGMAS * noise.offset_std_a
    return detector


@equation
def measure_open(
    p: Array, noise: NoiseModel, capacity_ah: float, reading_a: float, dt_s: float
) -> tuple[float, float]:
    """The offset from one tick with the contactors open, and its variance: infinite if it is of no use."""
    noise_a = SENSOR_NOISE_C_RATE * capacity_ah
    wanted = p[PackState.OFFSET, PackState.OFFSET] > (MIN_OFFSET_STD_C_RATE * capacity_ah) ** 2
    # A larger reading is the end of a load, whose contactor signal arrived before the current fell.
    limit_a = OPEN_OFFSET_FACTOR * MAX_OFFSET_SIGMAS * noise.offset_std_a + OPEN_NOISE_SIGMAS * noise_a
    if wanted and abs(reading_a) < limit_a:
        return reading_a, noise_a**2 / min(dt_s, 1.0)
    return reading_a, np.inf


@equation
def measure_parked(
    detector: PlateauDetector, capacity_ah: float, reading_a: float, dt_s: float
) -> tuple[float, float]:
    """Advance the detector. Returns its plateau, with a finite variance in the tick that accepts it.

    Two kinds of plateau are a real current and not an offset: one that the reading tapered into,
    as at the end of a charge, and one that is larger than an earlier plateau of the run.
    """
    noise_a = SENSOR_NOISE_C_RATE * capacity_ah
    variance = np.inf
    detector.fast_mean_a += (reading_a + TINY - detector.fast_mean_a) * _gain(dt_s, FAST_S)
    if abs(reading_a - detector.fast_mean_a) > STEP_RATIO * noise_a:
        detector.fast_mean_a = reading_a
    if abs(detector.fast_mean_a - detector.plateau_a) > noise_a:
        detector.tapered = detector.unrest_a < TAPER_RATIO * noise_a
        detector.plateau_a = detector.fast_mean_a
        detector.plateau_s = 0.0
    elif detector.plateau_s < PARKED_S:
        detector.plateau_s += dt_s
        detector.plateau_a += (reading_a - detector.plateau_a) * dt_s / detector.plateau_s
        small = abs(detector.plateau_a) < detector.smallest_a + PLATEAU_MARGIN_RATIO * noise_a
        if detector.plateau_s >= PARKED_S and small and not detector.tapered:
            detector.smallest_a = min(detector.smallest_a, abs(detector.plateau_a))
            variance = (IDLE_C_RATE * capacity_ah) ** 2 + (REAL_CURRENT_SHARE * detector.plateau_a) ** 2
    detector.slow_mean_a += (reading_a + TINY - detector.slow_mean_a) * _gain(dt_s, SLOW_S)
    distance_a = abs(detector.fast_mean_a - detector.slow_mean_a) + TINY
    detector.unrest_a += (distance_a - detector.unrest_a) * _gain(dt_s, SLOW_S)
    return detector.plateau_a, variance


@equation
def _gain(dt_s: float, tau_s: float) -> float:
    """1 - exp(-dt / tau), nearly enough that a mean settles in the same time at any tick rate."""
    return min(dt_s / (tau_s + 0.5 * dt_s), 1.0)


@equation
def correct_offset(x: Array, p: Array, ph: Array, measured_a: float, variance: float) -> None:
    """Update the pack's filter from a direct measurement, which overrides what the voltages suggested."""
    b = PackState.OFFSET
    innovation_a = measured_a - x[b]
    p[b, b] = max(p[b, b], innovation_a**2 / CONFLICT_SIGMAS**2 - variance)
    for i in range(len(x)):
        ph[i] = p[b, i]
    correct_pack(x, p, ph, innovation_a, p[b, b] + variance, WHOLE_UPDATE)
