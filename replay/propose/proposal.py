"""Decide each setting of a pack file, from names alone or with a log's evidence."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from replay.propose import cells, pace, pack_voltage, singles
from replay.propose.candidates import Candidate, find_candidates
from replay.propose.capacity import capacity_by_bms_ah
from replay.propose.car_faults import faults_line
from replay.propose.car_states import states_line
from replay.propose.contactor import Running, contactor_line
from replay.propose.current import Load, choose_current
from replay.propose.draft import Line
from replay.propose.evidence import Evidence
from replay.propose.layouts import Option
from replay.propose.response import Steps, resistance_ohm, steps_of
from replay.propose.speed import speed_line
from replay.propose.temperatures import temperature_line
from replay.propose.trace import Trace
from replay.propose.track import track_lines
from stream.blocks import Quantity
from stream.bus.catalog import Catalog
from stream.errors import InputError

NO_CURRENT = "NAME_OF_THE_CURRENT_SIGNAL"
USUAL_CELL_V = 3.8
FEWEST_IN_A_CAR = 12  # cells in series; fewer are taken for a bench test
_GOOD_SCORE = 2.0  # a name that scores this is accepted without a log


class Proposal:
    """The [signals] table for a catalog, and what the logs say of the pack."""

    def __init__(self, catalog: Catalog, evidence: Evidence | None, folders: Sequence[Path] = ()) -> None:
        """A table of fault codes is looked for in `folders`."""
        self._folders = folders
        self.catalog = catalog
        self.evidence = evidence
        self._origin = "The table" if catalog.noun == "column" else catalog.origin
        self.findings: list[str] = []
        self.cell_trace: Trace | None = None  # plausible cell voltages from the log
        self.load: Load | None = None
        self.capacity_ah: float | None = None  # of one series element, by the BMS's SOC
        self._cell_steps: Steps | None = None
        self._packs: list[Candidate] = []  # the likely pack voltages, best first
        self._current: Trace | None = None

        voltages = self._voltage_lines()
        currents = self._current_lines()
        if "cell_voltage" in voltages and self._packs:
            voltages["pack_voltage"] = self._pack_voltage_line()
        self.lines = currents | voltages | self._optional_lines()

    def rate_line(self) -> Line | None:
        return pace.rate_line(self._current, self.cell_trace or next((p.trace for p in self._packs), None))

    def resistance_ohm(self) -> float | None:
        return resistance_ohm(self._cell_steps, self.load.current) if self.load and self._cell_steps else None

    def noise_line(self) -> Line | None:
        if self.load and self._cell_steps and self.series.value >= FEWEST_IN_A_CAR:
            return pace.noise_line(self._cell_steps, self.load)
        return None

    def _candidates(self, rating: singles.Rating, quantity: Quantity) -> list[Candidate]:
        return find_candidates(self.catalog, self.evidence, rating, quantity)

    def _first_accepted(self, rating: singles.Rating, quantity: Quantity) -> Candidate | None:
        found = self._candidates(rating, quantity)
        return next((c for c in found if c.score >= _GOOD_SCORE and (c.arrives or not self.evidence)), None)

    def _voltage_lines(self) -> dict[str, Line]:
        options = cells.choose(Quantity.CELL_VOLTAGE, self.catalog, self.evidence)
        lowest = self._candidates(singles.lowest_cell, Quantity.CELL_VOLTAGE)
        packs = self._candidates(singles.pack_voltage, Quantity.PACK_VOLTAGE)
        others_arrive = any(c.arrives and c.score >= _GOOD_SCORE for c in (*lowest, *packs))
        if options and (options[0].valid or not others_arrive):
            return self._with_cells(options, packs)
        lack = f"{self._origin} holds no cell voltages"
        if options:
            lack = f"The log holds no valid reading of {options[0].source.names[0]}"
        return self._without_cells(lack, lowest, packs)

    def _with_cells(self, options: list[Option], packs: list[Candidate]) -> dict[str, Line]:
        best = options[0]
        trace = best.trace
        if trace and self.catalog.noun == "column" and (sweep_s := pace.find_sweep_s(trace)):
            best.setting["sweep_s"] = sweep_s
            best.remarks.append("The table repeats each reading until the cell's next, `sweep_s` later.")
            trace = pace.without_repeats(trace, sweep_s)
        pack_cells = self._take_voltages(trace, packs, best.valid[-1] + 1 if best.valid else None)
        self.series = cells.count_series(best, self.catalog, pack_cells)
        lines = {"cell_voltage": cells.describe(options, self.evidence)}
        if flags := cells.balancing(best, self.series.value, self.catalog, self.evidence):
            lines["balancing"] = flags
        return lines

    def _without_cells(self, lack: str, lowest: list[Candidate], packs: list[Candidate]) -> dict[str, Line]:
        low = lowest[0] if lowest and (lowest[0].arrives or not any(c.arrives for c in packs)) else None
        pack_cells = self._take_voltages(low.trace if low else None, packs, None)
        pack = self._packs[0] if self._packs else None
        if not low and not pack:
            raise InputError(
                f"{lack}, and neither a lowest cell's nor a pack voltage. Give the BMS's DBC, or write the "
                "pack file by hand if the names are unusual: docs/signals.md has a recipe for each layout."
            )
        stand_in = "the lowest cell" if low else "the pack voltage"
        remark = f"{lack}, so {stand_in} stands for every cell."
        self.findings.append(remark)
        if pack_cells is None and pack and pack.trace:
            pack_cells = float(np.median(pack.trace.value)) / USUAL_CELL_V
        if pack_cells:
            self.series = Line(
                max(round(pack_cells), 1), check="estimated from the pack voltage. Enter the true count."
            )
        else:
            self.series = Line(cells.USUAL_SERIES, check="nothing here gives the number of cells. Enter it.")
        unsure = "" if self.evidence else "confirm that it is a measurement, and not a limit."
        lines = {"lowest_cell_voltage": Line(low.setting, remark, unsure)} if low else {}
        if pack:
            lines["pack_voltage"] = Line(pack.setting, "" if low else remark, unsure)
        return lines

    def _take_voltages(
        self, cell: Trace | None, packs: list[Candidate], expected: int | None
    ) -> float | None:
        """Keep the voltages that should respond to the current. Return the pack's over a cell's."""
        self.cell_trace = cell
        self._cell_steps = steps_of(cell) if cell else None
        self._packs = pack_voltage.likeliest(packs, cell, expected, self.evidence is not None)
        return pack_voltage.cells_in(self._packs[0], cell) if self._packs else None

    def _pack_voltage_line(self) -> Line:
        read = (self.cell_trace, self._cell_steps) if self.cell_trace and self._cell_steps else None
        return pack_voltage.pack_voltage_line(self._packs, self.evidence, read, self.series.value, self.load)

    def _current_lines(self) -> dict[str, Line]:
        found = self._candidates(singles.current, Quantity.CURRENT)
        if not found:
            self.findings.append(f"{self._origin} holds no battery current, and packlens needs one.")
            check = "no current was found. Name it here, and add its sensor's DBC to [bus] dbc."
            return {"current": Line(NO_CURRENT, check=check), "positive": Line("discharge")}
        voltages = [self._cell_steps] if self._cell_steps else []
        voltages += [steps_of(pack.trace) for pack in self._packs[:1] if pack.trace]
        lines, self.load = choose_current(found, voltages, with_log=self.evidence is not None)
        self._current = next(each.trace for each in found if each.setting is lines["current"].value)
        return lines

    def _optional_lines(self) -> dict[str, Line]:
        hottest = self._first_accepted(singles.hottest_cell, Quantity.TEMPERATURE)
        lines = {"temperature": temperature_line(self.catalog, self.evidence, hottest)}
        if not lines["temperature"]:
            self.findings.append("No cell temperature was found, so [sensors] assumed_temperature_c applies.")
        if soc := self._first_accepted(singles.bms_soc, Quantity.BMS_SOC):
            lines["bms_soc"] = Line(soc.setting)
            self.capacity_ah = capacity_by_bms_ah(self.load, soc.trace) if self.load and soc.trace else None
        if speeds := self._candidates(singles.speed, Quantity.SPEED):
            lines["speed"] = speed_line(speeds, self.evidence is not None, self.load)
        lines["contactor"] = contactor_line(self.catalog, self.evidence, self.load)
        running = Running(self.evidence, self.load, lines["contactor"])
        lines |= track_lines(self.catalog, self.evidence)
        lines["states"] = states_line(self.catalog, self.evidence, running)
        lines["faults"] = faults_line(self.catalog, self.evidence, running, self._folders)
        return {key: line for key, line in lines.items() if line}
