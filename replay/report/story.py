"""What the terminal and the report's first screen say of a run, in one order and each thing once."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

_NAMES_A_SETTING = re.compile(r"\bset \[\w+\] ")
_NEED_A_VOLTAGE = ("energy_left", "cells", "limits")  # without one, the verdict has said that all are unknown


@dataclass(frozen=True)
class Story:
    opening: list[str]  # the headline, with the rest of an abnormal stop's story
    verdict: list[str]  # what follows it
    sensor_faults: list[str]
    unknown: list[str]  # what this run cannot tell
    acknowledged: list[str]  # faults that the pack file knows of
    advice: list[str]  # settings that would tell more; the same for every run of a car


def story_of(summary: Mapping[str, Any]) -> Story:
    verdict = [*summary["verdict"], *(summary["health"] or {}).get("changes", ())]
    said = () if summary["weakest_cells"] else _NEED_A_VOLTAGE
    lacks = [
        text for answer, text in summary["missing"].items() if text not in verdict and answer not in said
    ]
    advice = [sentence for sentence in lacks if _NAMES_A_SETTING.search(sentence)]
    ending = summary.get("ending") or {}
    if (for_stops := ending.get("missing")) and for_stops not in advice:
        advice.append(for_stops)
    opening = len(ending["sentences"]) if ending.get("abnormal") else 1
    return Story(
        opening=verdict[:opening],
        verdict=verdict[opening:],
        sensor_faults=list(summary["doubts"]),
        unknown=[sentence for sentence in lacks if sentence not in advice],
        acknowledged=list(summary.get("acknowledged", ())),
        advice=advice,
    )


def lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """The story for a terminal. An implausible pack file has had a warning of its own."""
    story = story_of(summary)
    yield from story.opening
    yield from (f"SENSOR: {fault}" for fault in story.sensor_faults if fault != summary["implausible"])
    yield from [*story.verdict, *story.unknown, *story.acknowledged, *story.advice]
