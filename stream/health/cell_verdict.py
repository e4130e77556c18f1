"""The verdict's sentences on cells. This run and the pack's findings never both speak of one fault."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stream.columns import Cause
from stream.health.findings import FINDING_DELAY
from stream.health.wording import energy_text, list_cells

NAMED = 3  # cells, and findings: more would bury the rest of the verdict
# The least energy that is worth a sentence, as a share of the pack's full energy.
LEAST_BALANCING_GAIN = 0.02  # balancing a whole pack takes hours
LEAST_CELL_GAIN = 0.002  # the cell is being named anyway

Entry = Mapping[str, Any]  # one of the summary's `cells_to_look_at`


def cell_sentences(summary: Mapping[str, Any], full_kwh: float) -> Iterator[str]:
    """A cause that this run has found is told in its words. Otherwise the pack's findings come first."""
    listed = [
        entry
        for entry in summary["cells_to_look_at"]
        if (entry["alarm"] or entry["pending"]) and not entry["known_cause"]
    ]
    diagnosed = [entry for entry in listed if _is_diagnosed(entry)]
    told = {(entry["cell"], entry["cause"]) for entry in diagnosed}
    findings = [finding for finding in _findings(summary) if not _is_told(finding, told)]
    # A run that could confirm a weak cell has already taught the findings as much.
    has_weak_cell = any(entry["alarm"] and entry["difference"] > 0 for entry in listed)
    if outdated := [each for each in findings if not has_weak_cell and _is_outdated(each, summary)]:
        findings = [finding for finding in findings if finding not in outdated]
        emptiest = list_cells(summary["weakest_cells"][:NAMED])
        yield f"Look at cells {emptiest}: they ended this run with the least charge."
    headlined = {pair for finding in findings[:NAMED] for pair in _causes(finding)}
    yield from _diagnosed(
        [each for each in diagnosed if (each["cell"], each["cause"]) not in headlined], full_kwh
    )
    yield from (finding["headline"] for finding in findings[:NAMED])
    if more := len(findings[NAMED:]):
        yield f"The report has {more} more finding{'s' * (more > 1)} on the pack."

    found = {cell for finding in findings for cell in finding["cells"]}
    yield from _undiagnosed([each for each in listed if each not in diagnosed and each["cell"] not in found])

    weak = [entry for entry in listed if entry["difference"] > 0]
    has_findings = bool(findings or outdated or summary["known_cells"])
    if "cells" in summary["missing"]:
        alarmed = any(entry["alarm"] for entry in listed)
        if summary["weakest_cells"] and not (alarmed or has_findings or summary["representative"]):
            yield summary["missing"]["cells"]
    elif not has_findings:
        # A cell that fell below its limit may be weak in a way that the estimates have not shown.
        if not weak and summary["rules"]["lowest_cell_voltage"]["kept"] is not False:
            yield "This run shows no cell to be weaker than the rest."
        gain_kwh = summary["energy"]["balancing_gain_kwh"] or 0.0
        if gain_kwh > LEAST_BALANCING_GAIN * full_kwh:
            gain = energy_text(gain_kwh, full_kwh=full_kwh)
            yield f"Balancing the pack could win back up to {gain} a charge."


def _findings(summary: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """None for a run that saw no cell: they would read as its own."""
    return (summary.get("health") or {}).get("findings", ()) if summary["weakest_cells"] else ()


def _is_outdated(finding: Mapping[str, Any], summary: Mapping[str, Any]) -> bool:
    """A small cell is among the fullest at a high charge. A run that empties it shows more than that rest."""
    ran_empty = summary["rules"]["lowest_cell_voltage"]["kept"] is False
    is_guess = finding["cause"] == "out_of_balance" and not finding["certain"]
    return ran_empty and is_guess and not set(finding["cells"]).isdisjoint(summary["weakest_cells"][:NAMED])


def _is_told(finding: Mapping[str, Any], told: set[tuple[int, str]]) -> bool:
    """A finding that is not certain gives way to any cause that this run has found."""
    if not finding["certain"]:
        return set(finding["cells"]) <= {cell for cell, _ in told}
    return _causes(finding) <= told


def _causes(finding: Mapping[str, Any]) -> set[tuple[int, str]]:
    return {(cell, finding["cause"].replace("_", " ")) for cell in finding["cells"]}


def _is_diagnosed(entry: Entry) -> bool:
    return bool(entry["alarm"] and entry["cause"] != Cause.LOW_CHARGE.label and entry["difference"] >= 0)


def _diagnosed(entries: list[Entry], full_kwh: float) -> Iterator[str]:
    for entry in entries[:NAMED]:
        finding = f"{entry['cause']}. {entry['evidence']} {entry['advice']}"
        yield f"Look at cell {entry['cell']}: {finding}{_gain(entry, full_kwh)}"
    if entries[NAMED:]:
        yield f"Look at {_named(entries[NAMED:])} too."


def _undiagnosed(entries: list[Entry]) -> Iterator[str]:
    alarmed = [entry for entry in entries if entry["alarm"]]
    if low := [entry for entry in alarmed if entry["difference"] >= 0]:
        whose = "their SOC is up to" if len(low) > 1 else "its SOC is"
        points = 100 * max(entry["difference"] for entry in low)
        shortfall = f"{whose} {points:.1f} points below the median cell's"
        if rested_v := max(entry["rested_shortfall_v"] or 0.0 for entry in low):
            shortfall += f", or {1000 * rested_v:.0f} mV at rest"
        yield f"Look at {_named(low)}: {shortfall}. {low[0]['advice']}"
    if too_full := [entry for entry in alarmed if entry["difference"] < 0]:
        points = -100 * min(entry["difference"] for entry in too_full)
        yield (
            f"Check {_named(too_full)} with a meter: by the BMS's voltages, the charge there is up to "
            f"{points:.0f} points above the median cell's, which ends every charge early."
        )
    if suspects := [entry for entry in entries if not entry["alarm"] and entry["difference"] > 0]:
        yield (
            f"The run ended too soon to confirm a difference in {_named(suspects)}: "
            f"{FINDING_DELAY.begin_s:.0f} s more would tell."
        )


def _named(entries: list[Entry]) -> str:
    return f"cell{'s' * (len(entries) > 1)} {list_cells([entry['cell'] for entry in entries])}"


def _gain(entry: Entry, full_kwh: float) -> str:
    balancing = entry["cause"] == Cause.OUT_OF_BALANCE.label
    gain_kwh = entry["balancing_gain_kwh" if balancing else "replacement_gain_kwh"] or 0.0
    if gain_kwh <= LEAST_CELL_GAIN * full_kwh:
        return ""
    gain = energy_text(gain_kwh, full_kwh=full_kwh)
    return f" {'Balancing' if balancing else 'Mending'} it would win back about {gain} a charge."
