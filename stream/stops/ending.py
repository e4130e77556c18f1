"""A run's stops, and how it ended."""

from collections import deque
from typing import Any

from stream.blocks import Layout, Quantity
from stream.plain import plain
from stream.run_time import format_run_time
from stream.sampling.arrivals import NEVER
from stream.stops import wording
from stream.stops.evidence import Evidence, Mark, Sort
from stream.stops.memory import Contactors, Position
from stream.stops.story import AFTERMATH_S, LOAD_AFTER_S, Seen, Stop, by_rank

KEPT_STOPS = 50  # the latest; events.jsonl has the earlier ones
TOGETHER_S = 0.5  # faults this close belong to one incident


class Stops:
    def __init__(self, layout: Layout) -> None:
        self._reads_faults = any(signal.is_fault for signal in layout.car_signals)
        self._reads_contactors = Quantity.CONTACTOR in layout.quantities or any(
            signal.closed for signal in layout.car_signals
        )
        self._kept: deque[Stop] = deque(maxlen=KEPT_STOPS)
        self._count = 0
        self._final: Stop | None = None  # of those since the latest load: the first abnormal one, or the last
        self._shutdown: Stop | None = None  # the latest abnormal opening

    def add(self, stop: Stop, load_s: float) -> None:
        """`load_s` is the latest time with load."""
        self._kept.append(stop)
        self._count += 1
        if not (self._final and self._final.abnormal and _is_final(self._final, min(load_s, stop.time_s))):
            self._final = stop
        if stop.abnormal and stop.seen not in (Seen.LOAD_ENDED, Seen.CURRENT_LOST):
            self._shutdown = stop

    def summary(self, evidence: Evidence, contactors: Contactors) -> dict[str, Any]:
        final = self._final
        if final and not _is_final(final, evidence.timing.load_s):
            final = None
        if final and not final.abnormal and contactors.engaged:
            final = None
        main = final if final and final.abnormal else self._shutdown or final
        sentences = wording.sentences(main) if main else []
        ended_by = wording.label(final) if final else self._log_end(evidence, contactors)
        if others := [stop for stop in reversed(self._kept) if stop is not main]:
            sentences.append(self._other_stops(others))
        if final is None:
            sentences += self._log_end_sentences(evidence, contactors, ended_by)
        sentences += self._while_driving(evidence, main)
        kept = list(self._kept) if main is None or main in self._kept else [main, *self._kept]
        ending = {
            "abnormal": bool(main and main.abnormal),
            "stop": kept.index(main) if main else None,
            "sentences": sentences,
            "missing": self._missing(evidence),
        }
        return plain(
            {"stops": [wording.describe(stop) for stop in kept], "ended_by": ended_by, "ending": ending}
        )

    def _other_stops(self, latest_first: list[Stop]) -> str:
        count = self._count - 1 if len(latest_first) < len(self._kept) else self._count
        named = sorted(latest_first, key=lambda stop: not stop.abnormal)[: wording.NAMED_MARKS]
        texts = [
            f"{format_run_time(stop.time_s)} ({wording.label(stop)})"
            for stop in sorted(named, key=lambda stop: stop.time_s)
        ]
        more = f", and {count - len(named)} more" if count > len(named) else ""
        return f"The car {'also ' * (count < self._count)}stopped at {', '.join(texts)}{more}."

    def _log_end(self, evidence: Evidence, contactors: Contactors) -> str:
        if abs(_final_current_a(evidence)) > evidence.settings.least_load_a:
            return "log ends under load"
        never_closed = contactors.position == Position.OPEN and contactors.closed_s == NEVER
        return "never closed" if never_closed and evidence.timing.confirmed_load_s == NEVER else "log ends"

    def _log_end_sentences(self, evidence: Evidence, contactors: Contactors, ended_by: str) -> list[str]:
        now_s = evidence.timing.now_s
        sentences = []
        if ended_by == "never closed":
            sentences.append("The contactors were never seen closed.")
        elif ended_by == "log ends under load":
            load = wording.load_phrase(_final_current_a(evidence), True)
            sentences.append(f"The log ends {load}, so it does not show how the run ended.")
        elif contactors.engaged:
            sentences.append("The contactors were still closed when last heard of.")
        faults = _faults(evidence)
        latest = [mark for mark in faults if mark.stands or mark.latest_s > now_s - AFTERMATH_S]
        if latest:
            sentences.append(f"At the end the car reported: {wording.listed_since(latest)}.")
        if ended_by == "never closed" and faults:
            last_s = (latest or faults)[-1].latest_s
            beside = [
                mark for mark in faults if abs(mark.latest_s - last_s) < TOGETHER_S and mark not in latest
            ]
            lead = (
                "With that came" if latest else f"Reported at {format_run_time(last_s)}, but not at the end"
            )
            sentences += [f"{lead}: {wording.listed([mark.text for mark in by_rank(beside)])}."] * bool(
                beside
            )
        return [" ".join(sentences)] if sentences else []

    def _while_driving(self, evidence: Evidence, main: Stop | None) -> list[str]:
        """The faults under load that no other sentence tells of."""
        told = {mark.text for marks in main.marks.values() for mark in marks} if main else set()
        texts = {
            mark.text: f"{mark.text} at {format_run_time(mark.latest_s)}"
            for mark in reversed(_faults(evidence))
            if mark.loaded and mark.text not in told and not (mark.stands and main is None)
        }
        return (
            [f"Under load the car also reported: {wording.listed([*texts.values()][::-1])}."] if texts else []
        )

    def _missing(self, evidence: Evidence) -> str | None:
        settings = ["contactor"] * (not self._reads_contactors) + ["faults"] * (not self._reads_faults)
        if not settings or (evidence.timing.confirmed_load_s == NEVER and not self._count):
            return None
        return f"Telling why the car stopped needs its own signals: set [signals] {' and '.join(settings)}."


def _is_final(stop: Stop, load_s: float) -> bool:
    """Whether no load has followed it."""
    return (
        load_s <= stop.told_s
        if not stop.flowing_a and stop.seen != Seen.FOUND_OPEN
        else load_s <= stop.time_s
    )


def _final_current_a(evidence: Evidence) -> float:
    now_s = evidence.timing.now_s
    return evidence.peak_current_a(now_s - LOAD_AFTER_S, now_s)


def _faults(evidence: Evidence) -> list[Mark]:
    return [mark for mark in evidence.marks() if mark.sort == Sort.FAULT and not mark.acknowledged]
