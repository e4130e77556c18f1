"""The time until the pack is full."""

import math

import numpy as np

from stream.sinks.display.scene import Scene

WIDEST_SOC_STD = 0.1  # as on the flat part of an LFP cell's curve, where the time would be a guess


def time_to_full_s(scene: Scene) -> tuple[float, float] | None:
    """When the first cell would be full at the present current, and its standard deviation.

    t = min (soc_full - soc) Q / I, where soc_full is the SOC whose OCV is the highest allowed voltage.
    A charger that lowers its current near the end takes longer. None while the figure is of no use.
    """
    pack = scene.pack
    max_v = pack.settings.limits.cell_max_v or pack.cell.voltage_max_v
    full_soc = np.interp(max_v, pack.cell.ocv.voltage_v, pack.cell.ocv.soc)
    capacity_ah = scene.cells("capacity_ah")
    capacity_ah = np.where(np.isnan(capacity_ah), pack.cell.capacity_ah * pack.size, capacity_ah)
    room = np.maximum(full_soc - scene.cells("soc"), 0.0)
    if np.isnan(room).all() or not scene.car.charging_a > 0.0:
        return None
    first = np.nanargmin(room * capacity_ah)
    if scene.cells("soc_std")[first] > WIDEST_SOC_STD:
        return None
    s_per_ah = 3600.0 / scene.car.charging_a
    time_s = float(room[first] * capacity_ah[first] * s_per_ah)
    soc_part_ah = scene.cells("soc_std")[first] * capacity_ah[first]
    capacity_part_ah = room[first] * np.nan_to_num(scene.cells("capacity_std_ah")[first])
    return time_s, math.hypot(soc_part_ah, capacity_part_ah) * s_per_ah
