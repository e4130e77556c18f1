"""The pack's resistance as it has been on average.

An estimator books a local error of the OCV curve as resistance, which would not last to cut-off.
"""

from math import exp, isnan

from stream.blocks import Array
from stream.health.cell_model import Cell
from stream.records import UNKNOWN, Record, Records

RESISTANCE_MEMORY_SOC = 0.2  # longer than a local error of the cell file, shorter than the pack's warming
KEPT_SCALE = 0.5  # of the slow branches' departure from the cell file; the rest is noise, or the OCV's error
PRESENT_WEIGHT_SOC = 0.002  # of the present resistance in that mean, so that it counts alone at first


class UsualResistance(Record):
    """Sums of the mean cell's `scale` and `extra_ohm` over the charge drawn, which fade with it."""

    weight_soc: float = 0.0
    scale: float = 0.0
    extra_ohm: float = 0.0
    last_soc: float = UNKNOWN  # the run's `charge_ah` at the last forecast, over the capacity


def use_usual_resistance(usual: UsualResistance, mean: Cell, drawn_soc: float, copies: Records) -> None:
    """Add the mean cell's present resistance to the sums, and move these copies of cells to their average."""
    moved_soc = 0.0 if isnan(usual.last_soc) else abs(drawn_soc - usual.last_soc)
    usual.last_soc = drawn_soc
    decay = exp(-moved_soc / RESISTANCE_MEMORY_SOC)
    usual.weight_soc = decay * usual.weight_soc + moved_soc
    for name in ("scale", "extra_ohm"):
        present = getattr(mean, name)
        total = decay * getattr(usual, name) + moved_soc * present
        setattr(usual, name, total)
        copies[name] += (total - usual.weight_soc * present) / (usual.weight_soc + PRESENT_WEIGHT_SOC)


def temper_scale(cells: Records, file_short_ohm: Array) -> None:
    """Move the slow branches towards the cell file's. The resistance over 0.3 s stays as estimated."""
    change = (1.0 - KEPT_SCALE) * (cells["scale"] - 1.0)
    cells["scale"] -= change
    cells["extra_ohm"] += change * file_short_ohm
