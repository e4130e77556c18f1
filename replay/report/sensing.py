"""Which cells' voltage sensing was faulty or silent, for the report to mark."""

from collections.abc import Sequence

import numpy as np

from stream.blocks import Flag, Results
from stream.events import Kind
from stream.run_time import format_run_time


class Sensing:
    def __init__(self, cells: int) -> None:
        self._faulty_from_s = np.full(cells, np.nan)
        self._faulty_now = np.zeros(cells, dtype=bool)
        self._silent_from_s: dict[int, float] = {}  # by the cell's number, while it is silent

    def add(self, results: Results) -> None:
        faulty = results.cells["flags"] & Flag.VOLTAGE_FAULT != 0
        self._faulty_now = faulty[-1]
        if faulty.any():
            first_s = np.where(faulty.any(axis=0), results.time_s[faulty.argmax(axis=0)], np.nan)
            self._faulty_from_s = np.fmin(self._faulty_from_s, first_s)
        for event in results.events:
            if event.kind == Kind.SIGNAL_LOST.published and event.cell:
                self._silent_from_s.pop(event.cell, None)
                if event.severity != "cleared":
                    self._silent_from_s[event.cell] = event.time_s

    def warnings(self, ever_read: Sequence[bool]) -> dict[int, str]:
        """A sentence for each cell whose figures do not rest on its own voltage, by its number."""
        guessed = "Without it, its figures follow the current and the other cells."
        found = {}
        for index, faulty_s in enumerate(self._faulty_from_s.tolist()):
            cell = index + 1
            if not ever_read[index]:
                why = "" if np.isnan(faulty_s) else "Its voltage sensing is faulty. "
                found[cell] = f"{why}No valid voltage ever arrived from it."
            elif not np.isnan(faulty_s):
                state = "has been faulty since" if self._faulty_now[index] else "was faulty for a while from"
                found[cell] = f"Its voltage sensing {state} {format_run_time(faulty_s)}. {guessed}"
            elif cell in self._silent_from_s:
                since = format_run_time(self._silent_from_s[cell])
                found[cell] = f"Its voltage has been missing since {since}. {guessed}"
        return found
