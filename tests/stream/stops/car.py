"""A small car whose every frame the tests script, and its run through the whole pipeline."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream.blocks import Frames, Rows
from stream.bus.decoder import FrameDecoder
from stream.bus.table import TableDecoder
from stream.pipeline import Pipeline
from tests.stream.bus.bench import CURRENT, message, number, payload, signal
from tests.support.made_up import made_up_pack

DBC = (
    CURRENT
    + message(2, "Cells", *(signal(f"Cell{n + 1}", 16 * n) for n in range(4)))
    + message(3, "Bms", number("State", 0))
    + message(4, "Loop", number("Broken", 0))
    + message(5, "Bms_DTC", number("DTC_Code", 0), number("DTC_Level", 8), number("DTC_Data", 16))
    + message(6, "Inverter", number("Word", 0, 64))
    + message(7, "Slow", number("Insulation", 0, 1))
    + '\nVAL_ 3 State 0 "Boot" 1 "Idle" 2 "Precharge" 3 "Drive" 4 "Fatal" 5 "Limp" ;'
    + '\nVAL_ 4 Broken 0 "No fault" 1 "IMD" 2 "BSPD" 4 "<b>TSMS</b>" ;\n'
)
IDLE, PRECHARGE, DRIVE, FATAL, LIMP = range(1, 6)
SIGNALS = {
    "current": "Current",
    "cell_voltage": "Cell{cell}",
    "contactor": {"signal": "State", "on": "Drive", "off": ["Idle", "Fatal"]},
    "faults": [
        "Broken",
        {"signal": "DTC_Code", "codes": {"9": "Overheat"}, "severity": "DTC_Level", "warning": 4}
        | {"detail": "DTC_Data"},
        {"signal": "Word", "bits": {"63": "Top"}},
        "Insulation",
    ],
}
LOAD_A = 4.0
OHM = 0.03


def held(steps, time_s):
    """The value at each time, of a signal that changes at the given ones."""
    return np.array(list(steps.values()), object)[np.searchsorted(list(steps), time_s, "right") - 1]


def script(
    duration_s=30.0,
    load=(2, 20),
    state=None,
    broken=None,
    word=None,
    slow=None,
    codes=(),
    low=None,
    low_cells=(2,),
):
    """Rows of a time, an identifier and a payload. Signals are given as their changes, by time.

    `low` is the span in which `low_cells`, from 0, read under their limit.
    `codes` are rows of time, code and severity.
    """
    random = np.random.default_rng(1)
    rows = []
    for time_s in np.arange(0, duration_s, 0.05).round(3):
        current_a = (LOAD_A + np.sin(3 * time_s)) * (load[0] <= time_s < load[1])
        rows.append((time_s, 1, payload((round(10 * current_a), 16))))
        if round(time_s * 20) % 2 == 0:
            base_v = 3.6 if low is None else 2.68
            voltage_v = base_v - OHM * current_a + random.normal(0, 0.002, 4)
            voltage_v[list(low_cells)] -= 0.12 * bool(low and low[0] <= time_s < low[1])
            rows.append((time_s + 0.01, 2, payload(*((round(1000 * v), 16) for v in voltage_v))))
    for can_id, steps, period_s in (
        (3, state or {0: DRIVE}, 0.1),
        (4, broken, 0.1),
        (6, word, 0.1),
        (7, slow, 2),
    ):
        time_s = np.arange(0.02, duration_s, period_s).round(3)
        values = held({0: 0} | (steps or {}), time_s)
        rows += [(t, can_id, payload((v, 64))) for t, v in zip(time_s, values, strict=True) if v is not None]
    rows += [(time_s, 5, payload((code, 8), (level, 8), (7, 8))) for time_s, code, level in codes]
    return sorted(rows, key=lambda row: row[0])


def frames_of(rows):
    count = len(rows)
    return Frames(
        np.array([row[0] for row in rows], float),
        np.array([row[1] for row in rows], np.uint32),
        np.zeros(count, bool),
        np.full(count, 8, np.uint8),
        np.array([list(row[2].ljust(8, b"\0")) for row in rows], np.uint8).reshape(count, 8),
    )


@dataclass
class Outcome:
    events: list
    summary: dict

    @property
    def text(self):
        return " ".join(self.summary["ending"]["sentences"])

    @property
    def stop(self):
        (stop,) = self.summary["stops"]
        return stop

    def order(self, label):
        (order,) = [mark["order"] for mark in self.stop["sequence"] if mark["label"] == label]
        return order

    def of(self, kind):
        return [event for event in self.events if event.kind == kind]


class Car:
    def __init__(self, folder: Path):
        self.dbc = folder / "car.dbc"
        self.dbc.write_text(DBC)

    def pack(self, signals=None, **settings):
        chosen = {key: value for key, value in (SIGNALS | (signals or {})).items() if value is not None}
        settings = {"limits": {"cell_min_v": 2.5}, "estimator": "coulomb"} | settings
        return made_up_pack(series=4, bus={"dbc": str(self.dbc)}, signals=chosen, **settings)

    def pipeline(self, signals=None, **settings):
        pack = self.pack(signals, **settings)
        return Pipeline(pack, FrameDecoder(pack))

    def run(self, rows, signals=None, **settings):
        return play(self.pipeline(signals, **settings), [frames_of(rows)])

    def run_table(self, time_s, columns, signals):
        pack = self.pack(signals)
        return play(Pipeline(pack, TableDecoder(pack, list(columns), {})), [Rows(time_s, columns)])


def feed(pipeline, blocks):
    return [event for block in blocks for results in pipeline.feed(block) for event in results.events]


def play(pipeline, blocks):
    events = feed(pipeline, blocks) + [event for results in pipeline.finish() for event in results.events]
    return Outcome(events, pipeline.summary())
