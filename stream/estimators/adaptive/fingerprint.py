"""Notice when what was learned earlier no longer fits: a spare pack, or a replaced cell.

Three things are compared with what was known before a run or a long gap:

    the pattern of the cells' SOCs           as soon as the cells have been read
    each resistance, and their pattern       in the first seconds of load
    each capacity                            as the SOC moves

For the last two, the kernel sums each state's corrections and their expected squares, as a `Surprise`.
If the earlier value still holds, the one over the root of the other is a standard normal variable.
"""

import numpy as np

from stream.blocks import Array, Mask
from stream.estimators.adaptive.cell_filter import INDEPENDENT_SOC
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.initialise import forget_cell_health, forget_pack_health
from stream.estimators.adaptive.memory import AFTER_LOAD_S, Fingerprint, Mode, Watch
from stream.estimators.adaptive.mismatch import COLD_C
from stream.estimators.adaptive.states import CellState, PackState
from stream.estimators.learned import REFERENCE_SOC, Learned
from stream.events import Event, Kind
from stream.records import Records, new_records

SWAP_S = 60.0  # no pack or cell is changed in a shorter gap
FIRST_REVIEW_S = 1.0  # between comparisons, until the SOCs have been compared
REVIEW_S = 5.0  # and from then on
WATCH_S = 3600.0  # a change shows within one race, and a later difference is ageing
KNOWN_SHARE = 0.6  # a state counts as learned if its standard deviation is below this share of the prior's

# A single state has changed if it is this surprising, and the change is also large enough to matter.
SURPRISE_SIGMAS = 5.0
# A small lasting error of voltage mimics a change of capacity. So a normal cell that turns odd needs more.
NEW_ODD_CAPACITY_SIGMAS = 15.0
CELL_CAPACITY_CHANGE = 0.06
CELL_RESISTANCE_CHANGE = 0.15  # more than a cell's temperature explains
PACK_CAPACITY_CHANGE = 0.06
# Another capacity must have moved the SOC by this much. Hysteresis and slow relaxation can explain less.
MODEL_ERROR_SOC = 0.03
PACK_RESISTANCE_CHANGE = 0.3
PACK_SURPRISE_SIGMAS = 3.5  # lower, since this is one test and not one for each cell
APART_ALLOWANCE = 2.0  # of those changes: how much more a cell needs that is far from the pack in SOC
RECOVERY_SHARE = 0.6  # an odd cell that becomes like the others needs only this share of the change
MANY_CELLS_SHARE = 0.2  # if more cells than this have changed, the pack has
MANY_CELLS = (2, 6)  # the bounds of that number: nobody replaces more than a few cells one by one
OWN_FILE_LEVEL = 0.5  # with a larger mismatch, the pack's figures vary too much to be compared

# A pattern has changed if a new one stands clear of the noise, and is unlike the old one.
MIN_PATTERN_CELLS = 8
PATTERN_SIGMAS = 2.0
MAX_CORRELATION = 0.4
MAD_TO_STD = 1.4826
READ_SHARE = 0.9  # of the cells: the SOCs are compared once this many have been read at rest
MAX_WAIT_S = 120.0  # or after this long, with the cells that have been read
SOC_DRIFT_STD = 0.0015  # between two runs: self-discharge, and the sensors' noise
CURVE_ERROR_SHARE = 0.3  # of a cell's SOC difference: its error at another SOC, from the OCV's slope
CELL_SOC_CHANGE = 0.03  # a cell that alone has gained this much on the others was changed
GAIN_SIGMAS = 2.5  # if that is also this far beyond its uncertainty
MEASURED_SHARE = 0.5  # of their variance: resistances are compared once the run has removed this much
MIN_RESISTANCE_SPREAD = 0.015  # a fainter pattern may be one of temperature


def take_fingerprint(filters: Filters) -> None:
    """Note what is known now, and compare the coming readings with it."""
    memory = filters.memory
    x = memory.pack_x
    p = memory.pack_p
    cells = memory.fingerprints
    if not filters.watch.socs_pending:
        cells["soc"] = np.where(filters.placed_cells(), memory.cell_x[:, CellState.SOC], np.nan)
        cells["soc_variance"] = memory.cell_p[:, CellState.SOC, CellState.SOC]
        filters.watch.pack_soc = x[PackState.SOC]
    blank = new_records(Fingerprint)
    for name, state in (("capacity", CellState.INVERSE_CAPACITY), ("resistance", CellState.RESISTANCE)):
        cells[name] = blank[name]
        cells[name]["before"] = memory.cell_x[:, state]
        cells[name]["variance"] = memory.cell_p[:, state, state]

    watch = memory.watch
    q = PackState.INVERSE_CAPACITY
    resistances = [PackState.RESISTANCE, PackState.JOINT]
    watch["capacity"] = watch["resistance"] = blank["capacity"]
    watch["capacity"]["before"] = x[q]
    watch["capacity"]["variance"] = p[q, q]
    watch["resistance"]["before"] = 1.0 + x[resistances].sum()
    watch["resistance"]["variance"] = p[np.ix_(resistances, resistances)].sum()
    watch["socs_pending"] = np.isfinite(cells["soc"]).sum() > 1
    watch["resistances_pending"] = True
    watch["active"] = True
    watch["review_s"] = FIRST_REVIEW_S
    watch["waited_s"] = 0.0
    watch["changed_cells"] = 0


def adopt_soc_offsets(filters: Filters, learned: Learned) -> None:
    """Expect this pattern of SOCs, if any is given, in place of the filter's own."""
    if np.isfinite(learned.soc_offset).any():
        filters.memory.fingerprints["soc"] = learned.soc_offset
        filters.memory.fingerprints["soc_variance"] = np.nan_to_num(learned.soc_offset_std) ** 2
        filters.watch.pack_soc = REFERENCE_SOC
        filters.watch.socs_pending = True


def review(filters: Filters, time_s: float) -> list[Event]:
    """Compare the run so far with the fingerprint, and forget what no longer fits."""
    watch = filters.watch
    watch.waited_s += max(FIRST_REVIEW_S if watch.socs_pending else REVIEW_S, filters.work.dt_s)
    if not filters.status.driven:
        watch.waited_s = min(watch.waited_s, 2.0 * MAX_WAIT_S)  # the watch runs from the first load
    watch.active = watch.waited_s < WATCH_S
    changed = _changed_cells(filters)
    sign = _changed_pack(filters)
    if watch.socs_pending and _socs_are_read(filters):
        watch.socs_pending = False
        pattern_changed, gained = _compare_socs(filters)
        changed |= gained
        sign = "the pattern of the cells' SOCs is new" if pattern_changed else sign
    watch.changed_cells += int(changed.sum())
    if watch.changed_cells > np.clip(MANY_CELLS_SHARE * len(changed), *MANY_CELLS):
        sign = f"{watch.changed_cells} cells differ in charge, capacity or resistance"
    watch.review_s = FIRST_REVIEW_S if watch.socs_pending else REVIEW_S

    if sign:
        _forget_pack(filters)
        return [Kind.PACK_CHANGED.begins(time_s, _pack_message(sign))]
    if not changed.any():
        return []
    _forget_cells(filters, changed)
    numbers = (np.flatnonzero(changed) + 1).tolist()
    return [Kind.PACK_CHANGED.begins(time_s, _cell_message(cell), cell) for cell in numbers]


def _change(surprise: Records, prior_std: float, sigmas: float) -> Array:
    """The change that this run's readings alone imply. It is 0 where that is no surprise."""
    known = surprise["variance"] < (KNOWN_SHARE * prior_std) ** 2
    surprising = known & (surprise["corrections"] ** 2 > sigmas**2 * surprise["expected"])
    change = np.zeros(len(surprise))
    chosen = surprise[surprising]
    change[surprising] = chosen["corrections"] * np.maximum(chosen["variance"] / chosen["expected"], 1.0)
    return change


def _changed_cells(filters: Filters) -> Mask:
    memory = filters.memory
    noise = filters.noise
    changed = np.zeros(len(memory.cell_x), dtype=bool)
    if not filters.status.driven:  # at rest, a coarse reading moves them only through their tie to SOC
        return changed
    # A cell that is apart from the pack in SOC has the cell file's errors in its figures.
    # Under a wrong file, every cell has.
    apart = np.minimum(np.abs(memory.cell_x[:, CellState.SOC]) / INDEPENDENT_SOC, 1.0)
    allowance = 1.0 + APART_ALLOWANCE * apart + memory.mismatch["level"][0]
    for name, prior_std, limit in (
        ("capacity", noise.cell_capacity_std, CELL_CAPACITY_CHANGE),
        ("resistance", noise.cell_resistance_std, CELL_RESISTANCE_CHANGE),
    ):
        surprise = memory.fingerprints[name]
        change = _change(surprise, prior_std, SURPRISE_SIGMAS)
        recovered = np.abs(surprise["before"] + change) < 0.5 * np.abs(surprise["before"])
        if name == "capacity":
            # Until the run alone measures it better than the prior, the implied change may be of any size.
            measured = surprise["variance"] ** 2 < prior_std**2 * surprise["expected"]
            new_odd = np.where(measured, _change(surprise, prior_std, NEW_ODD_CAPACITY_SIGMAS), 0.0)
            change = np.where(recovered, change, new_odd)
        changed |= np.abs(change) > limit * allowance * np.where(recovered, RECOVERY_SHARE, 1.0)
    return changed & ~memory.cell_status["faulty"]


def _changed_pack(filters: Filters) -> str | None:
    """The sign of another pack in its capacity or resistances, if there is one."""
    memory = filters.memory
    noise = filters.noise
    if filters.watch.resistances_pending and _resistance_pattern_changed(filters):
        return "the pattern of the cells' resistances is new"
    if memory.mismatch["level"][0] > OWN_FILE_LEVEL or filters.status.shares_c < COLD_C:
        return None
    capacity = _pack_change(memory.watch["capacity"], noise.capacity_std)
    if capacity > PACK_CAPACITY_CHANGE and capacity * abs(filters.status.counted_soc) > MODEL_ERROR_SOC:
        return "its capacity is not the learned one"
    if _pack_change(memory.watch["resistance"], noise.joint_std) > PACK_RESISTANCE_CHANGE:
        return "its resistance is not the learned one"
    return None


def _pack_change(surprise: Records, prior_std: float) -> float:
    """Its size, as a share of what was known."""
    return float(abs(_change(surprise, prior_std, PACK_SURPRISE_SIGMAS)[0]) / surprise["before"][0])


def _resistance_pattern_changed(filters: Filters) -> bool:
    cells = filters.memory.fingerprints["resistance"]
    known = cells["variance"] < (KNOWN_SHARE * filters.noise.cell_resistance_std) ** 2
    measured = known & (cells["expected"] > MEASURED_SHARE * cells["variance"])
    if measured.sum() < max(READ_SHARE * len(cells), MIN_PATTERN_CELLS):
        return False
    cells = cells[measured]
    gain = np.minimum(cells["expected"] / cells["variance"], 1.0)
    now = cells["before"] + cells["corrections"] / gain
    noise_std = np.sqrt(np.median(cells["variance"] * (1.0 - gain) / gain))
    if min(_spread(now), _spread(cells["before"])) < max(PATTERN_SIGMAS * noise_std, MIN_RESISTANCE_SPREAD):
        return False
    filters.watch.resistances_pending = False
    return _unlike(now, cells["before"])


def _socs_are_read(filters: Filters) -> bool:
    memory = filters.memory
    expected = np.isfinite(memory.fingerprints["soc"]) & ~memory.cell_status["faulty"]
    read = memory.cell_status["mode"] == Mode.TRACKING.value
    at_rest = filters.status.since_load_s >= AFTER_LOAD_S
    enough = (read & expected).sum() >= READ_SHARE * expected.sum()
    return bool(at_rest and enough) or filters.watch.waited_s > MAX_WAIT_S


def _compare_socs(filters: Filters) -> tuple[bool, Mask]:
    """Whether the pattern of SOCs is new, and which cells alone have gained charge.

    Balancing shrinks the old pattern, and leaves that of the capacities. Neither counts as new.
    """
    memory = filters.memory
    cells = memory.fingerprints
    read = np.isfinite(cells["soc"]) & (memory.cell_status["mode"] == Mode.TRACKING.value)
    gained = np.zeros(len(cells), dtype=bool)
    if read.sum() < MIN_PATTERN_CELLS:
        return False, gained
    cells = cells[read]
    capacity = cells["capacity"]
    soc = memory.pack_x[PackState.SOC]
    moved = soc - filters.watch.pack_soc
    expected = cells["soc"] + capacity["before"] * moved / memory.pack_x[PackState.INVERSE_CAPACITY]
    found = memory.cell_x[read, CellState.SOC]
    variance = (
        cells["soc_variance"]
        + memory.cell_p[read, CellState.SOC, CellState.SOC]
        + capacity["variance"] * max(abs(moved), 1.0 - soc) ** 2
        + SOC_DRIFT_STD**2
    )
    explained = np.column_stack([np.ones(len(found)), expected, capacity["before"]])
    unexplained = found - explained @ np.linalg.lstsq(explained, found)[0]
    if _spread(unexplained) > PATTERN_SIGMAS * np.sqrt(np.median(variance)) and _unlike(found, expected):
        return True, gained

    # A cell that has lost charge may be discharging itself, which is no change of cell.
    # Balancing takes a low cell no further than to the others, and a small one gains on them in a charge.
    change = found - expected - np.median(found - expected)
    gain = np.minimum(change, found - np.median(found))
    variance += (CURVE_ERROR_SHARE * np.maximum(np.abs(expected), np.abs(found))) ** 2
    gained[read] = gain > np.maximum(CELL_SOC_CHANGE, GAIN_SIGMAS * np.sqrt(variance))
    gained[read] &= capacity["variance"] < (KNOWN_SHARE * filters.noise.cell_capacity_std) ** 2
    return False, gained


def _spread(values: Array) -> float:
    """A standard deviation that a few odd cells do not set."""
    return MAD_TO_STD * float(np.median(np.abs(values - np.median(values))))


def _unlike(one: Array, other: Array) -> bool:
    """Whether two patterns are uncorrelated. A pattern that is flat is unlike any other."""
    one = one - one.mean()
    other = other - other.mean()
    return bool(one @ other <= MAX_CORRELATION * np.sqrt((one @ one) * (other @ other)))


def _forget_pack(filters: Filters) -> None:
    memory = filters.memory
    z = PackState.SOC
    memory.pack_p[z, z] += (filters.noise.capacity_std * filters.status.counted_soc) ** 2
    forget_pack_health(filters)
    _forget_cells(filters, np.ones(len(memory.cell_x), dtype=bool))
    memory.watch[:] = new_records(Watch)


def _forget_cells(filters: Filters, which: Mask) -> None:
    """Their SOCs have been counted with a wrong capacity, so those are widened too."""
    memory = filters.memory
    dz = CellState.SOC
    capacity_error = np.hypot(
        memory.cell_x[which, CellState.INVERSE_CAPACITY], filters.noise.cell_capacity_std
    )
    forget_cell_health(filters, which)
    memory.cell_p[which, dz, dz] += (capacity_error * filters.status.counted_soc) ** 2
    memory.cell_p[which, dz, dz] += filters.noise.cell_soc_std**2
    memory.fingerprints[which] = new_records(Fingerprint)


def _pack_message(sign: str) -> str:
    return (
        f"This does not seem to be the pack that was learned: {sign}. Capacity and resistance start again "
        "from the cell file, with their full uncertainty. Give each pack its own name in a pack file."
    )


def _cell_message(cell: int) -> str:
    return (
        f"Cell {cell} no longer fits what was learned of it: it was replaced, or its connection has changed. "
        "Its capacity and resistance start again from the pack's, with their full uncertainty."
    )
