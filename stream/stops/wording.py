"""A stop in words."""

from collections.abc import Iterator, Sequence
from math import inf, isnan
from typing import Any

from stream.run_time import format_run_time
from stream.stops.evidence import Mark, Sort
from stream.stops.story import First, Order, Seen, Stop, by_rank

NAMED_MARKS = 3  # in one sentence; the report lists all
VAGUE_S = 1.0  # a stop that is known no better than this is given as a span

_LABELS = {
    Seen.FOUND_OPEN: "opened unseen",
    Seen.LOAD_ENDED: "load ended",
    Seen.CURRENT_LOST: "current lost",
}
_CONTACTORS = {
    True: ", although the contactors stayed closed",
    False: ", and the contactor signal fell silent, so no opening is seen",
    None: "",
}
_SORTS = {
    Sort.LIMIT: "a cell limit",
    Sort.FAULT: "a fault of the car's",
    Sort.WARNING: "a warning of the car's",
}


def describe(stop: Stop) -> dict[str, Any]:
    """An entry of summary.json's "stops"."""
    marks = [(order, mark) for order, own in stop.marks.items() for mark in own]
    return {
        "time_s": round(stop.time_s, 3),
        "earliest_s": round(stop.earliest_s, 3),
        "told_s": round(stop.told_s, 3),
        "seen": stop.seen.value,
        "first": stop.first.value,
        "abnormal": stop.abnormal,
        "ended_by": label(stop),
        "current_a": round(stop.current_a, 2),
        "sentences": sentences(stop),
        "sequence": [
            {
                "time_s": round(mark.latest_s, 3),
                "earliest_s": round(mark.earliest_s, 3),
                "order": order.value,
                "kind": mark.sort.value,
                "label": mark.label,
                "text": mark.text,
            }
            for order, mark in sorted(marks, key=lambda pair: pair[1].latest_s)
        ],
    }


def label(stop: Stop) -> str:
    if stop.flowing_a:
        return "open, but current flows"
    if stop.leading:
        return f"{stop.leading[0].sort.value}: {stop.leading[0].label}"
    if stop.first == First.ORDINARY:
        return stop.first.value
    if stop.seen in _LABELS or isnan(stop.current_a):
        return _LABELS.get(stop.seen, "opened")
    if stop.loaded:
        return "opened under load" if stop.current_a > 0 else "opened while charging"
    return "opened at rest"


def sentences(stop: Stop) -> list[str]:
    """The first says what happened, and what came first."""
    if stop.flowing_a:
        return [
            f"{stop.signal} says that the contactors opened {_when(stop)}, but {_amperes(stop.flowing_a)} "
            "still flowed. Check for a welded contactor, and that the pack file reads that signal rightly."
        ]
    rest = (" ".join(_others(stop)), " ".join(_aside(stop)), " ".join(_cells(stop)))
    return [f"{_what(stop)} {_first(stop)}", *filter(None, rest)]


def listed(texts: Sequence[str]) -> str:
    texts = list(dict.fromkeys(texts))
    more = len(texts) - NAMED_MARKS
    return "; ".join([*texts[:NAMED_MARKS], f"and {more} more"] if more > 1 else texts)


def listed_since(marks: Sequence[Mark]) -> str:
    return listed([f"{mark.text}, {_since(mark)}" for mark in by_rank(marks)])


def _since(mark: Mark) -> str:
    return "from its first reading" if mark.earliest_s == -inf else f"since {format_run_time(mark.latest_s)}"


def load_phrase(current_a: float, loaded: bool) -> str:
    if isnan(current_a):
        return "with the current unknown"
    if not loaded:
        return "with next to no current"
    return (
        f"under a load of up to {_amperes(current_a)}"
        if current_a > 0
        else f"while charging at {_amperes(current_a)}"
    )


def _amperes(current_a: float) -> str:
    return f"{abs(current_a):.{0 if abs(current_a) >= 10 else 1}f} A"


def _when(stop: Stop) -> str:
    if stop.time_s - stop.earliest_s > VAGUE_S:
        return f"between {format_run_time(stop.earliest_s)} and {format_run_time(stop.time_s)}"
    return f"at {format_run_time(stop.time_s, 1)}"


def _what(stop: Stop) -> str:
    when = _when(stop)
    load = load_phrase(stop.current_a, stop.loaded)
    match stop.seen:
        case Seen.OPENED:
            return f"The contactors opened {when}, {load}."
        case Seen.LEFT_CLOSED:
            return f"The car stopped saying that its contactors are closed {when} ({stop.signal}), {load}."
        case Seen.LOAD_ENDED:
            return f"A load of {_amperes(stop.current_a)} ended {when}{_CONTACTORS[stop.stayed_closed]}."
        case Seen.CURRENT_LOST:
            return f"The current was lost {when}, {load}{_CONTACTORS[stop.stayed_closed]}."
    return f"The contactors opened {when}, while the battery's signals were missing."


def _timed(stop: Stop, marks: Sequence[Mark]) -> str:
    before = stop.marks.get(Order.BEFORE, ())
    return listed(
        [
            mark.text
            + ", acknowledged" * mark.acknowledged
            + (f", {stop.time_s - mark.latest_s:.1f} s before" if mark in before else "")
            for mark in marks
        ]
    )


def _first(stop: Stop) -> str:
    leading = stop.leading
    if not leading:
        return _nothing_first(stop)
    named = f"{_SORTS[leading[0].sort]}: {_timed(stop, leading[:1])}"
    if not any(mark in leading for mark in stop.of(Order.BEFORE)):
        return f"With it, too close to say which was first, came {named}."
    return f"{'Among the first' if leading[1:] else 'First'} came {named}."


def _nothing_first(stop: Stop) -> str:
    if stop.seen == Seen.FOUND_OPEN:
        return "Whether the car was switched off or tripped cannot be told."
    if stop.first == First.ORDINARY:
        return "No fault or cell limit came before: an ordinary stop."
    if not stop.hears_faults:
        return "No fault signal was read, so the log cannot tell an ordinary stop from a fault of the car's."
    new = "new " if stop.standing else ""
    if stop.driving:
        return (
            f"No {new}fault or cell limit came before, so the log cannot tell why. Ask the driver about the "
            "shutdown buttons, and check the parts of the shutdown circuit that the car does not report."
        )
    return f"No {new}fault or cell limit came before."


def _others(stop: Stop) -> Iterator[str]:
    """The limits and faults that the opening sentence has not named."""
    if stop.leading[1:]:
        yield f"As early, in no known order: {_timed(stop, stop.leading[1:])}."
    before = [mark for mark in stop.of(Order.BEFORE) if mark not in stop.leading]
    if before:
        yield f"Also before the stop: {_timed(stop, before)}."
    if beside := by_rank([mark for mark in stop.of(Order.WITH) if mark not in stop.leading]):
        lead = "With the stop itself" if stop.of(Order.BEFORE) else "Also with the stop, but later"
        yield f"{lead}: {_timed(stop, beside)}."
    if stop.standing:
        yield f"Already standing: {listed_since(stop.standing)}."


def _aside(stop: Stop) -> Iterator[str]:
    warnings = [
        mark for mark in stop.of(Order.BEFORE, Order.WITH, sort=Sort.WARNING) if not mark.acknowledged
    ]
    warnings = [mark for mark in warnings if mark not in stop.leading]
    if warnings and stop.abnormal:
        yield f"The car also warned: {_timed(stop, warnings)}."
    if after := stop.of(Order.AFTER):
        yield f"Only after the stop: {listed([mark.text for mark in after])}."


def _cells(stop: Stop) -> Iterator[str]:
    if not stop.abnormal or stop.of(Order.BEFORE, Order.WITH, sort=Sort.LIMIT):
        return
    if stop.lowest is None:
        yield "No cell gave a valid voltage in the seconds before, so a cell limit cannot be ruled out."
        return
    yield (
        "No cell was seen beyond a limit in the seconds before; the lowest reading was "
        f"{stop.lowest.voltage_v:.3f} V ({stop.lowest.cell})."
    )
    if unread := stop.lowest.unread:
        yield f"But {unread} cell{'s' * (unread > 1)} had no valid reading."
