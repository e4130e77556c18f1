"""From a DBC or a table, and perhaps logs, to a pack file on disk."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from replay.files.draft import Draft as FileDraft
from replay.files.kinds import PACK_FILE
from replay.logs.base import TableLog
from replay.propose.addresses import settle_addresses
from replay.propose.capacity import largest_swing_ah
from replay.propose.chemistry import rank_on_logs, suggest_cell
from replay.propose.draft import Draft, Line, printable
from replay.propose.evidence import FrameEvidence
from replay.propose.gather import GUESSED_STEP_S, Gathered, gather, list_logs
from replay.propose.proposal import FEWEST_IN_A_CAR, NO_CURRENT, Proposal
from stream.bus.dbc import load_dbcs
from stream.bus.names import some
from stream.bus.plan import make_plan
from stream.config.cell import load_cell
from stream.config.pack import FORMAT, MAX_SERIES, Pack, PackFile
from stream.config.schema import validate
from stream.errors import InputError
from stream.models.circuit import REFERENCE_C, build_circuit, step_resistance
from stream.names import valid_utf8
from stream.text import detect_encoding, unreadable

USUAL_PACK_WH = 7000  # a Formula Student accumulator
NOMINAL_CELL_V = 3.6
_SHOWN = ("series", "rate_hz", "signals.")  # the settings that the terminal repeats
_STEP_S = 1.0  # about the time between two readings of a cell
_SMALLER_PACK_RATIO = 3.0  # cold, age and joints explain this much more resistance than the cell file's
_CAPACITY_TOLERANCE = 0.2  # an aged pack, or a BMS's reserve, explains a difference of this share


class Survey:
    """A draft pack file for some inputs, which can be amended and then written."""

    def __init__(self, files: Sequence[Path], logs: Sequence[Path] | Path | None, out: Path) -> None:
        """`files` are DBCs and tables. They and `logs` may also be folders of logs."""
        self.out = out
        dbcs = [path for path in files if _is_dbc(path)]
        given = [
            *(path for path in files if path not in dbcs),
            *([logs] if isinstance(logs, Path) else logs or ()),
        ]
        paths = list_logs(given)
        self._inputs = [*dbcs, *paths]
        self._destination().check()
        dbc = load_dbcs(dbcs)
        found = gather(given, paths, dbc) if given else None
        evidence = found.evidence if found else None
        bus = settle_addresses(evidence) if isinstance(evidence, FrameEvidence) else {}
        self.catalog = found.catalog if found else dbc
        self._folders = [path.parent for path in dbcs] or [out.parent]
        proposal = Proposal(self.catalog, evidence, self._folders)

        names = some(path.resolve().name for path in (*dbcs, *given))
        self.draft = Draft(f"Proposed by `packlens init` from {names}. Confirm each line marked CHECK.")
        self.draft.findings = [*dbc.notes, *(found.findings if found else ()), *proposal.findings]
        lines = self.draft.lines
        lines["format"] = Line(FORMAT)
        lines["name"] = Line(re.sub(r"[^\w.-]+", "-", files[0].stem).strip("-.").lower()[:60] or "pack")
        lines["series"] = proposal.series
        proposal.series.value = min(proposal.series.value, MAX_SERIES)
        lines["parallel"] = Line(1, check="cells in parallel")
        lines["cell"] = suggest_cell(proposal.cell_trace)
        if rate := proposal.rate_line():
            lines["rate_hz"] = rate
        if dbcs:
            relative = [_relative(path, out) for path in dbcs]
            lines["bus.dbc"] = Line(relative if len(relative) > 1 else relative[0])
            lines["bus.channel"] = Line(
                "can0", "For `packlens run`, with interface and options.", active=False
            )
        lines |= {f"bus.{key}": line for key, line in bus.items()}
        lines |= {f"signals.{key}": line for key, line in proposal.lines.items()}
        lines |= _log_lines(found) if found else {}
        if noise := proposal.noise_line():
            lines["sensors.voltage_noise_v"] = noise
        self._capacity_ah = proposal.capacity_ah  # of one series element
        self._capacity_source = "the BMS's SOC"
        self._ohm = proposal.resistance_ohm()  # of one series element
        self._least_ah = largest_swing_ah(proposal.load) if proposal.load else 0.0
        self._guess_size()
        if found and proposal.cell_trace and lines["signals.current"].value != NO_CURRENT:
            lines["cell"], capacity_ah = rank_on_logs(
                lines["cell"], proposal.cell_trace, found.paths, self._pack(dbcs)
            )
            if self._capacity_ah is None:
                self._capacity_ah = capacity_ah
                self._capacity_source = "the voltages"
            self._guess_size()

    def amend(self, answers: Mapping[str, Any]) -> None:
        """Take settings that the user has given, by dotted key. Refuse them if the file would not load."""
        lines = self.draft.lines
        before = dict(lines)
        lines |= {key: Line(value) for key, value in answers.items() if value is not None}
        if (cell := answers.get("cell")) and os.path.isfile(cell):  # noqa: PTH113 (Path raises for a long name)
            lines["cell"] = Line(_relative(Path(cell), self.out))
            self._inputs.append(Path(cell))
        try:
            self._guess_size()
            self._check()
        except InputError:
            lines.clear()
            lines |= before
            raise

    def write(self) -> list[str]:
        """Write the file, keeping any that it replaces. Return the lines to show the user."""
        findings = list(dict.fromkeys([*self.draft.findings, *self._check()]))
        with self._destination() as destination, destination.writing():
            (destination.path / self.out.name).write_bytes(self.draft.text().encode(errors="replace"))
        findings += destination.notes
        lines = self.draft.lines
        findings.append(f"Wrote {self.out}:")
        for key in (key for key in lines if key.startswith(_SHOWN) and lines[key].active):
            findings.append(f"  {key.rpartition('.')[2]} = {_shown(lines[key].value)}")
        findings += ["To check:", *(f"  {check}" for check in self.draft.checks)] if self.draft.checks else []
        return [printable(line) for line in findings]

    def _destination(self) -> FileDraft:
        return FileDraft(self.out.parent, {self.out.name: PACK_FILE}, self._inputs)

    def _check(self) -> list[str]:
        """Load the draft as a replay would, and return the decoder's notes."""
        settings = validate(PackFile, self.draft.values(), self.out)
        load_cell(settings.cell, self.out.parent, f"{self.out}, cell")
        if settings.signals.current.signal == NO_CURRENT:
            return []
        return make_plan(settings.signals, settings.series, self.catalog, self.out, self._folders).notes

    def _pack(self, dbcs: Sequence[Path]) -> Pack:
        """The draft, ready to replay logs although its folder may not exist yet."""
        values = self.draft.values()
        values.setdefault("bus", {})["dbc"] = [str(path.resolve()) for path in dbcs]
        settings = validate(PackFile, values, self.out)
        return Pack(settings, load_cell(settings.cell), self.out)

    def _guess_size(self) -> None:
        """Fit `parallel` to the logs' capacity. If the user has given it, fit the guessed cell instead."""
        lines = self.draft.lines
        lines.pop("cell_capacity_ah", None)
        series = lines["series"].value
        cell = load_cell(lines["cell"].value, self.out.parent, "--cell")
        cell_ah = cell.capacity_ah
        if self._capacity_ah is None:
            if lines["parallel"].check:
                string_wh = series * NOMINAL_CELL_V * cell_ah
                parallel = max(round(USUAL_PACK_WH / string_wh), 1) if series >= FEWEST_IN_A_CAR else 1
                cell_ohm = (
                    step_resistance(build_circuit(cell), 0.5, REFERENCE_C, _STEP_S) if self._ohm else 0.0
                )
                if self._ohm and parallel * self._ohm > _SMALLER_PACK_RATIO * cell_ohm:
                    parallel = max(round(cell_ohm / self._ohm), 1)
                parallel = max(parallel, math.ceil(self._least_ah / cell_ah))
                energy = f"{parallel * string_wh / 1000:.2g} kWh"
                lines["parallel"] = Line(
                    parallel, check=f"no signal gives it. This makes {energy}; SOC depends on it."
                )
            return
        measured = (
            f"By the charge and {self._capacity_source}, a series element holds {self._capacity_ah:.3g} Ah."
        )
        if lines["parallel"].check:
            check = (
                f"a guess that makes the measured {self._capacity_ah:.3g} Ah. Give the true count, and set "
                "cell_capacity_ah to match."
            )
            lines["parallel"] = Line(max(round(self._capacity_ah / cell_ah), 1), measured, check)
        parallel = lines["parallel"].value
        if abs(parallel * cell_ah / self._capacity_ah - 1) > _CAPACITY_TOLERANCE:
            each_ah = float(f"{self._capacity_ah / parallel:.3g}")
            check = f"`parallel` times the cell's own {cell_ah:.3g} Ah is far from that."
            lines["cell_capacity_ah"] = Line(each_ah, measured, check, active=bool(lines["cell"].check))


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return some(map(_shown, value), 6)
    return str(value["signal"] if isinstance(value, dict) else value)


def _is_dbc(path: Path) -> bool:
    if os.path.isdir(path):  # noqa: PTH112 (Path raises for a long name)
        return False
    try:
        with path.open("rb") as file:
            head = file.read(2**16)
    except OSError as error:
        raise unreadable(path, "DBC or table", error) from error
    text = head.decode(detect_encoding(head), errors="replace")
    return path.suffix.lower() == ".dbc" or bool(
        re.search(r"^[ \t]*(BO_ +\d|NS_ *:|BU_ *:)", text, re.MULTILINE)
    )


def _log_lines(found: Gathered) -> dict[str, Line]:
    log = found.lead
    lines = {"signals.time": Line(log.time_column)} if isinstance(log, TableLog) and log.time_column else {}
    for key, value in log.settings.items():
        guessed = "" if key == "pattern" else "guessed from the log's times and lines."
        if key == "channel":
            guessed = (
                "the bus with the cell voltages. Another bus in the log uses some of the same identifiers."
            )
        lines[f"log.{key}"] = Line(value, check=guessed)
    if found.guessed_step:
        check = (
            "the table has no times. Enter the seconds between its rows: all charge and energy scale with it."
        )
        lines["log.time_step_s"] = Line(GUESSED_STEP_S, check=check)
    return lines


def _relative(path: Path, out: Path) -> str:
    """Write a path relative to the pack file's folder, or in full if they share only the root."""
    path = path.resolve()
    folder = out.resolve().parent
    written = path.as_posix()
    with suppress(ValueError):  # on another drive
        if len(Path(os.path.commonpath([path, folder])).parts) > 1:
            written = Path(os.path.relpath(path, folder)).as_posix()
    if written != valid_utf8(written):
        raise InputError(f"{path}: this path is not UTF-8, so a pack file cannot hold it. Rename it.")
    return written
