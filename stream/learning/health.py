"""The content of health.json: a profile with its findings and verdict."""

from typing import Any

import numpy as np

from stream.learning.diagnosis import diagnose
from stream.learning.findings import Findings
from stream.learning.naming import segment_of
from stream.learning.profile import Profile
from stream.learning.reference import compare
from stream.learning.verdict import describe_change, unconfirmed_swap, write_verdict
from stream.plain import plain

FORMAT = 1
DECIMALS = 5


def describe_health(profile: Profile) -> dict[str, Any]:
    diagnosis = diagnose(profile)
    findings = Findings(profile, diagnosis)
    capacity = compare(profile, profile.capacity_ah, profile.curve.capacity_ah)
    resistance = compare(profile, profile.resistance_ohm, profile.curve.resistance_ohm)
    measured = [comparison for comparison in (capacity, resistance) if np.isfinite(comparison.ratio)]
    against_baseline = bool(measured) and all(comparison.against_baseline for comparison in measured)
    last = len(profile.runs) - 1
    ah = profile.capacity_ah
    ohm = profile.resistance_ohm
    return plain(
        {
            "format": FORMAT,
            "pack": profile.pack.settings.name,
            "runs": len(profile.runs),
            "runs_used": profile.taught.sum(),
            "verdict": write_verdict(profile, diagnosis, findings, capacity, resistance),
            "findings": [
                {
                    "cause": finding.cause.value,
                    "certain": finding.certain,
                    "cells": finding.cells,
                    "message": finding.message,
                    "headline": finding.headline,
                    "evidence": finding.evidence,
                    "remedy": finding.remedy,
                    "energy_kwh": finding.energy_kwh,
                }
                for finding in findings.all
            ],
            "changes": [describe_change(profile, change) for change in profile.changes]
            + unconfirmed_swap(profile),
            "mended_cells": [
                step.cell + 1
                for change in profile.changes
                if (step := change.step) and step.in_resistance and step.size < 0.0 and step.run == last
            ],
            "notes": profile.ledger.notes,
            "reference": "baseline" if against_baseline else "cell file",
            "capacity_ah": ah and ah.value,
            "capacity_std_ah": ah and ah.std,
            "soh_capacity": capacity.ratio,
            "soh_capacity_std": capacity.std,
            "soh_capacity_reference": capacity.reference_name,
            "capacity_change": ah and ah.change,
            "capacity_change_std": ah and ah.change_std,
            "resistance_ohm": ohm and ohm.value,
            "resistance_std_ohm": ohm and ohm.std,
            "soh_resistance": 1.0 / resistance.ratio,
            "soh_resistance_std": resistance.std / resistance.ratio**2,
            "soh_resistance_reference": resistance.reference_name,
            "resistance_change": ohm and ohm.change,
            "resistance_change_std": ohm and ohm.change_std,
            "cells": _cells(profile),
        }
    )


def _cells(profile: Profile) -> list[dict[str, Any]]:
    balance = profile.balance
    columns = {
        "relative_capacity": balance.capacity,
        "relative_capacity_std": balance.capacity_std,
        "relative_resistance": profile.resistances.relative,
        "relative_resistance_std": profile.resistances.relative_std,
        "soc_offset": balance.offset,
        "soc_offset_std": balance.offset_std,
    }
    rows = np.column_stack(list(columns.values())).round(DECIMALS).tolist()
    layout = profile.pack.settings.layout
    return [
        {"cell": number, "segment": segment_of(number, layout), **dict(zip(columns, row, strict=True))}
        for number, row in enumerate(rows, 1)
    ]
