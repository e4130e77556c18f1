"""Tell the user when the cell file or the pack's settings do not fit the cells."""

import numpy as np

from stream.compiled import equation
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.memory import Memory
from stream.estimators.adaptive.mismatch import (
    HIGH_FAST_RATIO,
    HIGH_LAGGING_RATIO,
    OVERFULL_V,
    Mismatch,
    stops_at_usual_full,
)
from stream.estimators.adaptive.states import PackState
from stream.events import Event, Kind
from stream.records import view

# The uncertainty widens at the first signs. The event waits until they have lasted, or are strong.
LASTING_SCORE = 1.2
LASTING_EVIDENCE_SOC = 0.08
STRONG_SCORE = 1.6
STRONG_EVIDENCE_SOC = 0.01
CLEARED_LEVEL = 0.2
NOTABLE_SHARE = 0.5  # of its limit: a smaller sign is not named in the event

# No cell holds this much more than its file says, and none that races holds this little.
MAX_CAPACITY_SHARE = 1.25
MIN_CAPACITY_SHARE = 0.6
CAPACITY_SIGMAS = 3.0  # how far from the file's the capacity must also be
CLEARED_CAPACITY_SHARE = 0.8  # of the way from the file's capacity to those limits

FIT_COMMAND = "packlens fit LOG... --pack PACK --out cell.toml"


@equation
def file_is_wrong(memory: Memory, full_v: float) -> bool:
    mismatch = memory.mismatch[0]
    if memory.reported[0].file:
        return mismatch.level > CLEARED_LEVEL
    overfull = mismatch.highest_v > full_v + STRONG_SCORE * OVERFULL_V
    strong = mismatch.score > STRONG_SCORE and (mismatch.evidence_soc > STRONG_EVIDENCE_SOC or overfull)
    return strong or (mismatch.score > LASTING_SCORE and mismatch.evidence_soc > LASTING_EVIDENCE_SOC)


@equation
def capacity_is_wrong(memory: Memory) -> bool:
    q = PackState.INVERSE_CAPACITY
    excess = 1.0 / memory.pack_x[q] - 1.0
    excess /= (MAX_CAPACITY_SHARE if excess > 0.0 else MIN_CAPACITY_SHARE) - 1.0
    if memory.reported[0].capacity:
        return excess > CLEARED_CAPACITY_SHARE
    return excess > 1.0 and (memory.pack_x[q] - 1.0) ** 2 > CAPACITY_SIGMAS**2 * memory.pack_p[q, q]


@equation
def advice_is_due(memory: Memory, full_v: float) -> bool:
    """Judge both conditions. True if one has begun or ended, and `advise` must be called."""
    reported = memory.reported[0]
    reported.file_wrong = file_is_wrong(memory, full_v)
    reported.capacity_wrong = capacity_is_wrong(memory)
    return reported.file_wrong != reported.file or reported.capacity_wrong != reported.capacity


def advise(filters: Filters, time_s: float) -> list[Event]:
    """The events of the conditions that have begun or ended."""
    reported = filters.reported
    kind = Kind.CELL_FILE_MISMATCH
    events = []
    if reported.file_wrong and not reported.file:
        events.append(kind.begins(time_s, _file_message(filters)))
    elif reported.file and not reported.file_wrong:
        events.append(kind.ends(time_s, "The voltages fit the cell file again."))
    if reported.capacity_wrong and not reported.capacity:
        events.append(kind.begins(time_s, _capacity_message(filters)))
    elif reported.capacity and not reported.capacity_wrong:
        events.append(kind.ends(time_s, "The capacity is plausible again."))
    reported.file = reported.file_wrong
    reported.capacity = reported.capacity_wrong
    return events


def _file_message(filters: Filters) -> str:
    mismatch = view(Mismatch, filters.memory.mismatch)
    full_v = filters.work.full_v
    if mismatch.highest_v > full_v + OVERFULL_V:
        sign = f"the cells reach {mismatch.highest_v:.2f} V, and its curve ends at {full_v:.2f} V"
    elif stops_at_usual_full(mismatch, full_v):
        return (
            f"The cell file may not fit these cells: its curve ends at {full_v:.2f} V, and they have been no "
            "fuller than about 4.2 V. The uncertainty of SOC, capacity and energy is widened to allow for "
            f"that. If they are 4.2 V cells, name another `cell`. If the file is theirs, run: {FIT_COMMAND}"
        )
    else:
        sign = f"their resistance is {np.exp(mismatch.fast_ratio):.1f} times the file's"
        # A short drive gives only the direction of the relaxation's difference.
        if abs(mismatch.lagging_ratio) > NOTABLE_SHARE * HIGH_LAGGING_RATIO:
            sign += f", and they relax {'more' if mismatch.lagging_ratio > 0.0 else 'less'} than it says"
        elif abs(mismatch.fast_ratio) < NOTABLE_SHARE * HIGH_FAST_RATIO:
            sign = "their voltage strays from it as they discharge"
    return (
        f"The cell file does not fit these cells: {sign}. The uncertainty of SOC, capacity and energy is "
        f"widened to allow for that. Make a cell file from the car's own logs: {FIT_COMMAND}"
    )


def _capacity_message(filters: Filters) -> str:
    nominal_ah = filters.circuit.capacity_ah
    found_ah = nominal_ah / filters.memory.pack_x[PackState.INVERSE_CAPACITY]
    # A flatter curve than the file's looks just like a larger capacity.
    return (
        f"The counted charge puts the capacity near {found_ah:.3g} Ah, not {nominal_ah:.3g} Ah. "
        "That is not the cells' health, but a wrong setting or sensor, or a cell file of another chemistry. "
        "Check `parallel`, `cell` and `cell_capacity_ah`, and the current signal's scale. "
        f"If all are right, run: {FIT_COMMAND}"
    )
