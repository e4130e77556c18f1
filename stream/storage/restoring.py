"""How much of a snapshot can be used under the present settings.

Beside the stages' own state, a snapshot holds three groups of arrays:

    basis.*      the tick rate and the cell file that the stages' state is relative to
    learned.*    capacities and resistances in physical units, which hold on any basis
    baseline.*   the reference for SOH, likewise
"""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream.blocks import State
from stream.config.cell import CellFile
from stream.config.pack import Pack
from stream.estimators.base import Estimator
from stream.estimators.learned import Learned
from stream.estimators.registry import create_estimator
from stream.records import flatten
from stream.remembered import remembering_last
from stream.storage.migrations.fields import stage_of, with_stage

# A cell file whose capacity is this many times larger or smaller than both the earlier file's and the
# learned one describes other cells. Refitting moves a capacity by a few percent.
OTHER_CELLS_RATIO = 1.35
# A standard deviation that is still this share of the prior's shows that nothing was learned.
UNLEARNED_SHARE = 0.98
_CAPACITY = ("capacity_ah", "capacity_std_ah", "capacity_relative_std")
_RESISTANCE = (
    "resistance_ohm",
    "resistance_std_ohm",
    "resistance_relative_std",
    "resistance_10s_ohm",
    "joint_ohm",
)
_ONLY_TEXT = {"format", "name", "description", "credit", "assumed"}


def cell_digest(pack: Pack) -> int:
    """Fingerprint the numbers of the cell file, as the pack file scales them."""
    return _scaled_digest(pack.cell, pack.size)


@remembering_last
def _scaled_digest(cell: CellFile, size: float) -> int:
    numbers = cell.model_dump(exclude=_ONLY_TEXT, exclude_defaults=True)
    text = json.dumps([numbers, size], sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def basis_of(pack: Pack) -> State:
    return {
        "basis.rate_hz": np.array(pack.settings.rate_hz),
        "basis.cell": np.array(cell_digest(pack), dtype=np.int64),
        "basis.capacity_ah": np.array(pack.cell.capacity_ah * pack.size),
    }


def in_physical_units(estimator: Estimator) -> State:
    """The `learned` and `baseline` arrays of a snapshot."""
    state: State = {}
    for group, values in (("learned", estimator.learned()), ("baseline", estimator.baseline())):
        if values is not None:
            state |= with_stage(group, values.as_state())
    return state


def stored_group(stored: State, group: str, cells: int) -> Learned | None:
    """Read `learned` or `baseline` from a snapshot, if it has that for this many cells."""
    arrays = stage_of(stored, group)
    if not arrays or any(values.shape != (cells,) for values in arrays.values()):
        return None
    return Learned.of(cells, **arrays)


def changed_basis(basis: State, stored: State) -> str | None:
    """Say how the settings differ from those under which a snapshot was taken."""
    if stored.get("basis.cell", basis["basis.cell"]) != basis["basis.cell"]:
        return "the cell file has changed"
    if stored.get("basis.rate_hz", basis["basis.rate_hz"]) != basis["basis.rate_hz"]:
        return "rate_hz has changed"
    return None


def misfit(state: State, stored: State) -> str | None:
    """Say why `stored` is no state of this stage. A field that it lacks is no misfit: that has a default."""
    pairs = _paired_fields(state, stored)
    if not pairs and flatten(state):
        return "the filter's own state is missing"
    for key, (values, kept) in pairs.items():
        if kept.shape != values.shape:
            return f"its {key} has the shape {kept.shape}, not {values.shape}"
    return None


def load_fields(state: State, stored: State) -> None:
    """Copy each stored field into the field of its name. Any other field is left as it is."""
    for values, kept in _paired_fields(state, stored).values():
        if kept.shape == values.shape:
            values[...] = kept


def _paired_fields(state: State, stored: State) -> dict[str, tuple[NDArray[Any], NDArray[Any]]]:
    """The fields that both have, by name. Records that are alike in both stay whole, which is faster."""
    alike = {
        key: (values, kept)
        for key, values in state.items()
        if (kept := stored.get(key)) is not None and (kept.dtype, kept.shape) == (values.dtype, values.shape)
    }
    fields, others = (
        flatten({key: values for key, values in each.items() if key not in alike}) for each in (state, stored)
    )
    return alike | {key: (values, others[key]) for key, values in fields.items() if key in others}


def carried_estimator(pack: Pack, cells: int, basis: State, stored: State) -> tuple[Estimator, str | None]:
    """Make an estimator that carries on from a snapshot. Raise ValueError if nothing of it can be used.

    The text says why only the learned capacities and resistances were carried, if that is so.
    """
    estimator = create_estimator(pack, cells)
    own = stage_of(stored, "estimator")
    prior = estimator.learned()
    reason = (changed_basis(basis, stored) if prior else None) or misfit(estimator.state, own)
    if reason is None:
        load_fields(estimator.state, own)
        return estimator, None
    if "learned.capacity_ah" not in stored and stored.get("basis.cell") == basis["basis.cell"]:
        stored = _with_learned(pack, cells, stored)
    learned = stored_group(stored, "learned", cells)
    if learned is None or prior is None:
        raise ValueError(reason)
    _check_same_cells(basis, stored, learned)
    estimator.adopt(_without_priors(learned, prior))
    if baseline := stored_group(stored, "baseline", cells):
        estimator.set_baseline(baseline)
    return estimator, reason


def _with_learned(pack: Pack, cells: int, stored: State) -> State:
    """Format 1 stored nothing in physical units. Under the same cell file, its filter gives them."""
    estimator = create_estimator(pack, cells)
    own = stage_of(stored, "estimator")
    if not flatten(estimator.state).keys() & flatten(own).keys():
        return stored
    load_fields(estimator.state, own)
    return in_physical_units(estimator) | stored


def _without_priors(learned: Learned, prior: Learned) -> Learned:
    """Leave out a figure that is no surer than a prior. It is only the earlier cell file's."""
    kept = learned.as_state()
    fresh = prior.as_state()
    for names in (_CAPACITY, _RESISTANCE):
        value, std, relative_std = names[:3]
        as_wide = kept[std] / kept[value] >= UNLEARNED_SHARE * fresh[std] / fresh[value]
        cells_told_apart = kept[relative_std] < UNLEARNED_SHARE * fresh[relative_std]
        if as_wide.all() and not cells_told_apart.any():
            kept = {name: values for name, values in kept.items() if name not in names}
    return Learned.of(len(learned.capacity_ah), **kept)


def _check_same_cells(basis: State, stored: State, learned: Learned) -> None:
    now_ah = float(basis["basis.capacity_ah"])
    before_ah = float(stored.get("basis.capacity_ah", now_ah))
    learned_ah = float(np.median(np.nan_to_num(learned.capacity_ah, nan=before_ah)))
    if all(max(now_ah / ah, ah / now_ah) > OTHER_CELLS_RATIO for ah in (before_ah, learned_ah)):
        raise ValueError(
            f"it is of cells that hold {learned_ah:.3g} Ah, and the cell file's hold {now_ah:.3g}"
        )
