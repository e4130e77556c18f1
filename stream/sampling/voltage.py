"""Plausibility checks of the cell voltages.

A reading is checked for its range, for a jump against the rest of the pack, and for being stuck.
A low reading under load passes all three, because a cell that really sags must be seen.
"""

import numpy as np

from stream.compiled import equation
from stream.records import Records
from stream.sampling.arrivals import NEVER
from stream.sampling.cells import LEAST_PEERS, Cell, CellGroup, note_move
from stream.sampling.faults import Fault, count_bad, raise_at_once
from stream.sampling.first_readings import WAIT_S, is_confirmed
from stream.sampling.foreign import boot_grace_s, missed_after_s, reject_after_all
from stream.sampling.liveness import count_reading
from stream.sampling.placeholders import is_boot_placeholder, is_reboot_placeholder
from stream.sampling.settings import Settings

# Jumps: how far a cell may move against the pack's mean between two readings.
JUMP_V = 0.2  # at rest, where a healthy cell moves by millivolts
SUSPECT_JUMP_V = 0.08  # tighter for a cell with recent bad readings, or next to a bad sense line
FIRST_READING_V = 0.3  # for a suspect cell's first reading, which includes its imbalance
# Under load the limit grows by these multiples of the load's voltage drop.
JUMP_PER_LOAD = 1.0  # a weak cell may sag twice as far as the others
SWEPT_JUMP_PER_LOAD = 2.5  # in a slow sweep, the mean is of readings taken under other loads
FAULTY_JUMP_PER_LOAD = 0.25  # on a faulty line, only readings close to the pack are used
SIMULTANEOUS_SHARE = 0.75  # of the valid cells; with more read in one tick, the sweep counts as fast
OPEN_WIRE_RATIO = 3.0  # opposite jumps of neighbours that match within this factor mean an open wire
JUMP_CONFIRM_READINGS = 3  # a jump that lasts this long, and that no neighbour mirrors, is real
JUMP_CONFIRM_SWEEPS = 2.5  # and the time that those readings take

# Debouncing.
FAULT_AFTER_S = 1.0  # bad readings must span this long, so that one glitch raises no event
BOOT_GRACE_S = 5.0  # a cell may read invalid until this long after another gave its first valid reading
PACK_BOOT_GRACE_S = 30.0  # and while no cell is valid, but for no longer than this after the boot
RECOVERY_READINGS = 10  # good readings in a row, after which a cell is no longer suspect
CLEAR_AFTER_S = 60.0  # without a bad reading, so that a loose wire is one event

# Stuck readings.
STUCK_READINGS = 5  # a healthy cell often repeats a value a few times
STUCK_S = 3.0  # and a fast BMS may resend one measurement
STUCK_PACK_MOVE_V = 0.05  # the pack must have moved by many times a BMS's resolution
STUCK_CHANGES = 6  # meanwhile, of the average cell's reading
STUCK_CHANGES_TABLE = 24  # more, since a table repeats a value for as long as its logger misses the frame


@equation
def _is_booting(cell: Cell, group: CellGroup) -> bool:
    """Whether the cell has had no valid reading since the BMS booted, and others are still getting theirs."""
    boot_s = group.arrival.boot_s
    time_s = cell.arrival.time_s
    if cell.valid_s >= boot_s or time_s - boot_s >= PACK_BOOT_GRACE_S:
        return False
    return group.started_s < boot_s or time_s - group.started_s < BOOT_GRACE_S


@equation
def _count_bad(cell: Cell, group: CellGroup, fault: Fault) -> None:
    after_s = max(FAULT_AFTER_S, missed_after_s(group.arrival))
    # Foreign frames are recognised only after two sweeps. Until then, they would pass for a dead line.
    just_booted = cell.arrival.time_s - group.arrival.boot_s < boot_grace_s(group.arrival)
    count_bad(cell.status, fault, cell.arrival.time_s, after_s, just_booted or _is_booting(cell, group))


@equation
def _count_good(cell: Cell, group: CellGroup) -> None:
    cell.status.good_readings += 1
    recovered = cell.status.good_readings >= RECOVERY_READINGS
    if recovered or _is_booting(cell, group):
        cell.status.bad_readings = 0
    clear_after_s = 0.0 if cell.status.fault == Fault.STUCK else CLEAR_AFTER_S
    if recovered and cell.arrival.time_s - cell.status.last_bad_s >= clear_after_s:
        cell.status.fault = Fault.NONE


@equation
def _count_repeats(cell: Cell, group: CellGroup) -> None:
    change_v = cell.arrival.value - cell.raw_v
    if cell.valid_s > NEVER or group.frozen:
        time_s = cell.arrival.time_s
        count_reading(group.liveness, group.count, time_s, change_v, cell.change_v, group.largest_noise_v)
    cell.previous_v = cell.raw_v if cell.raw_s >= group.arrival.boot_s else np.nan
    cell.raw_s = cell.arrival.time_s
    if change_v == 0.0:
        cell.repeats += 1
        cell.repeat_low_v = min(cell.repeat_low_v, group.level_v)
        cell.repeat_high_v = max(cell.repeat_high_v, group.level_v)
        return
    group.changes += 1
    cell.change_v = change_v
    cell.raw_v = cell.arrival.value
    cell.repeats = 1
    cell.repeat_since_s = cell.arrival.time_s
    cell.repeat_low_v = group.level_v
    cell.repeat_high_v = group.level_v
    cell.repeat_changes = group.changes


@equation
def _is_stuck(cell: Cell, group: CellGroup, settings: Settings) -> bool:
    """A cell is stuck if the other cells move without it. A lone cell's own step would pass for theirs."""
    if group.count == 1:
        return False
    if cell.repeats < STUCK_READINGS or cell.arrival.time_s - cell.repeat_since_s < STUCK_S:
        return False
    needed = STUCK_CHANGES_TABLE if settings.from_table else STUCK_CHANGES
    changes = group.changes - cell.repeat_changes
    others_changed = changes >= needed * (group.count - 1)
    others_moved = cell.repeat_high_v - cell.repeat_low_v > STUCK_PACK_MOVE_V
    return others_changed and others_moved


@equation
def _suggests_open_wire(neighbour: Cell, jump_v: float) -> bool:
    """Neighbours share a sense wire. When it opens, one of them reads high and the other low or dead."""
    if neighbour.jumps > 0 and not neighbour.screen.corrupt:
        return -OPEN_WIRE_RATIO < neighbour.jump_v / jump_v < -1.0 / OPEN_WIRE_RATIO
    return neighbour.status.bad_readings > 0 and neighbour.status.good_readings == 0


@equation
def _jump_limit_at_rest_v(cell: Cell, suspect: bool) -> float:
    if cell.valid_s > NEVER:
        return SUSPECT_JUMP_V if suspect else JUMP_V
    return FIRST_READING_V if suspect else np.inf


@equation
def _true_reading_missed(cell: Cell, group: CellGroup) -> bool:
    """Foreign frames may come several in a row, but they leave the true readings in place."""
    return cell.arrival.time_s - cell.valid_s > JUMP_CONFIRM_SWEEPS * group.arrival.schedule_s


@equation
def _check_jump_among_foreign(cell: Cell, group: CellGroup, jump_v: float) -> bool:
    """Here a jump is no fault of the line, and is real only if the next ones agree with it."""
    if abs(jump_v) <= _jump_limit_at_rest_v(cell, True) + group.load_allowance_v:
        return True
    cell.jumps = cell.jumps + 1 if abs(jump_v - cell.jump_v) < SUSPECT_JUMP_V else 1
    cell.jump_v = jump_v
    if cell.jumps >= JUMP_CONFIRM_READINGS and _true_reading_missed(cell, group):
        return True
    reject_after_all(cell.screen, cell.valid_s, cell.voltage_v)
    return False


@equation
def _check_jump(cell: Cell, below: Cell, above: Cell, group: CellGroup) -> bool:
    """Return whether the reading's move against the pack is plausible."""
    jump_v = cell.arrival.value - group.mean_v - cell.offset_v
    if cell.screen.corrupt and cell.status.fault == Fault.NONE:
        return _check_jump_among_foreign(cell, group, jump_v)
    open_wire = _suggests_open_wire(below, jump_v) or _suggests_open_wire(above, jump_v)
    limit_v = _jump_limit_at_rest_v(cell, open_wire or cell.status.bad_readings > 0)
    if abs(jump_v) > limit_v + group.load_allowance_v:
        cell.jumps += 1
        cell.jump_v = jump_v
        if open_wire or (cell.status.bad_readings > 0 and cell.jumps < RECOVERY_READINGS):
            _count_bad(cell, group, Fault.ERRATIC)
            return False
        return cell.jumps >= JUMP_CONFIRM_READINGS and _true_reading_missed(cell, group)
    if cell.status.fault != Fault.NONE and abs(jump_v) > limit_v + FAULTY_JUMP_PER_LOAD * group.load_v:
        # This may be the line's error or the cell's own sag. Skip the reading, but do not count it as bad.
        _count_good(cell, group)
        return False
    return True


@equation
def _may_start(cells: Records, index: int, group: CellGroup, settings: Settings) -> bool:
    """Whether a reading is neither a boot's placeholder nor an unconfirmed first one."""
    cell: Cell = cells[index]
    if group.unmeasured or is_boot_placeholder(cell, group, settings):
        return False
    return cell.valid_s > NEVER or is_confirmed(cells, index, group, settings)


@equation
def _check_against_pack(cells: Records, index: int, group: CellGroup) -> bool:
    cell: Cell = cells[index]
    # At either end of the pack, the cell stands in for its missing neighbour.
    below: Cell = cells[max(index - 1, 0)]
    above: Cell = cells[min(index + 1, len(cells) - 1)]
    if group.valid >= LEAST_PEERS and not _check_jump(cell, below, above, group):
        return False
    cell.jumps = 0
    _count_good(cell, group)
    return True


@equation
def check_voltage(
    cells: Records, index: int, group: CellGroup, settings: Settings, current_a: float, resistance_ohm: float
) -> bool:
    """Return whether a cell's new reading is valid, and update the cell's fault."""
    cell: Cell = cells[index]
    voltage_v = cell.arrival.value
    cell.unconfirmed = False
    if not settings.lowest_v < voltage_v < settings.highest_v:
        cell.jumps = 0
        if not group.unmeasured:
            _count_bad(cell, group, Fault.INVALID)
        return False
    if is_reboot_placeholder(cells, index, group, current_a, resistance_ohm):
        return False
    _count_repeats(cell, group)
    if group.frozen:
        return False
    if not _may_start(cells, index, group, settings):
        cell.unconfirmed = True
        return False
    if _is_stuck(cell, group, settings):
        raise_at_once(cell.status, Fault.STUCK, cell.arrival.time_s)
        return False
    if cell.valid_s > NEVER and not cell.screen.corrupt:
        note_move(group, voltage_v - cell.voltage_v)
    return _check_against_pack(cells, index, group)


@equation
def recheck_voltage(cells: Records, index: int, group: CellGroup, settings: Settings, time_s: float) -> bool:
    """Return whether the neighbours' later readings have confirmed a first one that is waiting."""
    cell: Cell = cells[index]
    cell.unconfirmed = time_s - cell.arrival.time_s < WAIT_S
    if not cell.unconfirmed or not _may_start(cells, index, group, settings):
        return False
    cell.unconfirmed = False
    return _check_against_pack(cells, index, group)


@equation
def choose_jump_reference(cells: Records, group: CellGroup, settings: Settings) -> None:
    """Before a tick's checks: if most cells were read in it, compare them with their own trimmed mean."""
    count = 0
    total_v = 0.0
    lowest_v = np.inf
    highest_v = -np.inf
    for index in range(len(cells)):
        cell: Cell = cells[index]
        if cell.arrival.pending and settings.lowest_v < cell.arrival.value < settings.highest_v:
            balanced_v = cell.arrival.value - cell.offset_v
            count += 1
            total_v += balanced_v
            lowest_v = min(lowest_v, balanced_v)
            highest_v = max(highest_v, balanced_v)
    if count > SIMULTANEOUS_SHARE * max(group.valid, LEAST_PEERS):
        group.mean_v = (total_v - lowest_v - highest_v) / (count - 2)
        group.load_allowance_v = JUMP_PER_LOAD * group.load_v
    else:
        group.load_allowance_v = SWEPT_JUMP_PER_LOAD * group.load_v
