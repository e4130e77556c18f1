"""The electrochemical fits as a step of `packlens fit`: --shell, --aged and --electrochemistry."""

from collections.abc import Sequence

import numpy as np

from replay.calibrate.electrochemical.enhanced import Identified, enhanced_errors, fit_electrochemistry
from replay.calibrate.electrochemical.recordings import Recording, choose, record_alone, spans_temperatures
from replay.calibrate.electrochemical.search import rms
from replay.calibrate.electrochemical.shell import fit_shell, refit_aged, shell_errors_v
from replay.calibrate.steps import Addition, Context
from replay.report.page import OWN_TIME, Section, plot_text
from stream.blocks import Array
from stream.config.cell import CellFile, load_cell
from stream.config.electrochemistry import Shell
from stream.errors import InputError
from stream.models.circuit import build_circuit

PLOTTED_ROWS = 3000
LEAST_MOVED_SOC = 0.05


def run(context: Context) -> Addition | None:
    shell, aged, similar = (context.options.get(key) for key in ("shell", "aged", "electrochemistry"))
    if not (shell or aged or similar):
        return None
    cell = context.cell
    if aged and (cell.shell is None or shell or similar):
        raise InputError(
            "--aged refits a new cell's shell model, and goes with no other fit. Name a cell file that has a "
            "[shell] table with --cell; `packlens fit FILE... --shell` makes one."
        )
    recordings = (
        choose(context.parts, cell.capacity_ah) if context.parts else _recordings_without_circuit_fit(context)
    )
    additions = []
    if shell:
        additions.append(_shell(cell, recordings, *fit_shell(cell, recordings)))
    if aged and cell.shell:
        additions.append(_shell(cell, recordings, *refit_aged(cell, cell.shell, recordings)))
    if similar:
        chemistry = load_cell(similar, named_in="--electrochemistry").electrochemistry
        if chemistry is None:
            raise InputError(
                f'--electrochemistry: "{similar}" has no [electrochemistry] table to start from. Name a cell '
                "that has one, such as lg-m50."
            )
        additions.append(
            _enhanced(cell, recordings, fit_electrochemistry(cell, chemistry, recordings), similar)
        )
    lines = [line for added in additions for line in added.lines]
    if not aged and not spans_temperatures(recordings):
        lines.append("Assumed: how those rates change with temperature, as the loads were all near one.")
    tables = {key: table for added in additions for key, table in added.tables.items()}
    return Addition(tables, lines, [section for added in additions for section in added.page])


def _recordings_without_circuit_fit(context: Context) -> list[Recording]:
    circuit = build_circuit(context.cell)
    moving = [test for test in context.tests if np.ptp(test.drawn_ah) > LEAST_MOVED_SOC * circuit.capacity_ah]
    if not moving:
        raise InputError(
            f"No test moves {LEAST_MOVED_SOC:.0%} of the cell's charge, which is too little for an "
            "electrochemical fit. Add a drive cycle that starts from rest."
        )
    return [record_alone(test, circuit) for test in moving]


def _shell(cell: CellFile, recordings: Sequence[Recording], shell: Shell, error_v: float) -> Addition:
    lines = [
        f"Shell model: {1e3 * error_v:.1f} mV RMS on its {len(recordings)} fitted recording(s). "
        f"Rs²/Ds {shell.diffusion_s:.0f} s, series resistance {1e3 * shell.series_ohm:.2f} mΩ; valid up to "
        f"{shell.valid_sustained_a:g} A sustained."
    ]
    if shell.volume_factor != 1.0:
        lines.append(
            f"Its electrode has {shell.volume_factor:.1%} of the new cell's volume: "
            f"{shell.volume_factor * cell.capacity_ah:.3f} Ah. Only shell-svsf uses that."
        )
    errors_v = [shell_errors_v(shell, build_circuit(cell), [recording]) for recording in recordings]
    return Addition(
        {"shell": shell}, lines, [Section("Shell model", lines, figures=_plots(recordings, errors_v))]
    )


def _enhanced(cell: CellFile, recordings: Sequence[Recording], found: Identified, similar: str) -> Addition:
    chosen = [each.name for each in found.ranks if each.chosen]
    lines = [
        f"Electrochemical model: {1e3 * found.error_v:.1f} mV RMS on its {len(recordings)} fitted "
        f"recording(s). They identify {len(chosen)} of {len(found.ranks)} parameters: "
        f"{', '.join(chosen)}. The others were adjusted to suit the voltage, and are no measurements.",
        f"Assumed: the anode's potential, the SEI and the ageing laws of {similar}. The voltage cannot "
        "tell the electrodes apart, so take the plating margin as a comparison between runs.",
    ]
    table = [("Parameter", "Sensitivity", "Outcome")]
    for each in found.ranks:
        passed_over = f"acts like {each.duplicates}" if each.duplicates else "too weak"
        table.append((each.name, f"{each.sensitivity:.2g}", "identified" if each.chosen else passed_over))
    errors_v = [
        enhanced_errors(found.chemistry, cell.capacity_ah, [recording])[0] for recording in recordings
    ]
    section = Section("Electrochemical model", lines, table, _plots(recordings, errors_v))
    return Addition({"electrochemistry": found.chemistry}, lines, [section])


def _plots(recordings: Sequence[Recording], errors_v: Sequence[Array]) -> list[dict[str, object]]:
    lines = []
    for recording, error_v in zip(recordings, errors_v, strict=True):
        shown = slice(None, None, len(error_v) // PLOTTED_ROWS + 1)
        time_s = np.cumsum(recording.load.step_s)[shown]
        name = plot_text(f"{recording.name}: {1e3 * rms(error_v):.1f} mV RMS")
        lines.append(
            {"name": name, "x": time_s.round(1), "y": (1e3 * error_v[shown]).round(1), "mode": "lines"}
        )
    titles = {"xaxis": OWN_TIME, "yaxis": {"title": {"text": "mV"}}}
    return [{"data": lines, "layout": {"title": {"text": "Model less measurement"}, **titles}}]
