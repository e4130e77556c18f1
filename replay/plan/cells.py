"""The learned pack as the live answers' cell model, charged for the start."""

from dataclasses import dataclass, replace

import numpy as np

from stream.blocks import Array, Estimates, Mask
from stream.estimators.learned import REFERENCE_C, REFERENCE_SOC, Learned
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import Cell, Shared, load_estimates
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, Circuit, step_resistance
from stream.records import Records, new_records, view

MATCHED_SOC = 0.3  # the model has the learned resistances exactly here, on the way to cut-off


@dataclass(frozen=True)
class Cells:
    """`Cell` records, whose `soc` is that at the start."""

    each: Records  # (N,)
    mean: Records  # (1,)

    @property
    def emptiest(self) -> int:
        return int(np.argmin(self.each["soc"] * self.each["capacity_ah"]))


def charged(circuit: Circuit, learned: Learned, pack_soc: float, temperature_c: float) -> Cells:
    """The cells at this pack SOC, which is 1 when the first is full. `temperature_c` is their usual one."""
    count = len(learned.capacity_ah)
    short_ohm, long_ohm = _resistances(circuit, learned, temperature_c)
    soc = np.full(count, MATCHED_SOC)
    estimates = Estimates(
        soc[None],
        capacity_ah=learned.capacity_ah[None],
        resistance_ohm=short_ohm[None],
        resistance_10s_ohm=long_ohm[None],
    )
    rested_a = np.zeros(len(circuit.tau_s))
    now = CellEstimates(circuit, estimates, 0, soc, np.full(count, temperature_c), 0.0, rested_a)
    cells = Cells(new_records(Cell, count), new_records(Cell))
    shared = view(Shared, new_records(Shared))
    load_estimates(circuit, now, cells.each, cells.mean, shared, rested_a)
    cells.each["soc"] = _socs(learned, pack_soc)
    cells.mean["soc"] = cells.each["soc"].mean()
    return cells


def balanced(learned: Learned) -> Learned:
    """All cells are full together."""
    mean_ah = learned.capacity_ah.mean()
    return replace(learned, soc_offset=(1.0 - REFERENCE_SOC) * (1.0 - mean_ah / learned.capacity_ah))


def replaced(learned: Learned, cells: Mask) -> Learned:
    """These cells become like the median of the others, and the pack is then balanced."""
    changes = {
        name: np.where(cells, np.median(getattr(learned, name)[~cells]), getattr(learned, name))
        for name in ("capacity_ah", "resistance_ohm", "resistance_10s_ohm")
    }
    return balanced(replace(learned, **changes))


def _resistances(circuit: Circuit, learned: Learned, temperature_c: float) -> tuple[Array, Array]:
    """Move both from the reference point along the cell file. The joints' part does not move."""

    def of_file(soc: float, celsius: float) -> tuple[float, float]:
        short_ohm = step_resistance(circuit, soc, celsius, SHORT_STEP_S)
        return short_ohm, step_resistance(circuit, soc, celsius, LONG_STEP_S) - short_ohm

    short_ohm, lagging_ohm = of_file(MATCHED_SOC, temperature_c)
    reference_ohm, reference_lagging_ohm = of_file(REFERENCE_SOC, REFERENCE_C)
    short = learned.joint_ohm + (learned.resistance_ohm - learned.joint_ohm) * short_ohm / reference_ohm
    lagging_share = lagging_ohm / reference_lagging_ohm if reference_lagging_ohm > 0.0 else 1.0
    return short, short + (learned.resistance_10s_ohm - learned.resistance_ohm) * lagging_share


def _socs(learned: Learned, pack_soc: float) -> Array:
    """The same charge flows through every cell, until the pack's D / (D + C) is `pack_soc`."""
    capacity_ah = learned.capacity_ah
    held_ah = (REFERENCE_SOC + np.nan_to_num(learned.soc_offset)) * capacity_ah
    can_give_ah = held_ah.min()
    can_take_ah = (capacity_ah - held_ah).min()
    return (held_ah + pack_soc * (can_give_ah + can_take_ah) - can_give_ah) / capacity_ah
