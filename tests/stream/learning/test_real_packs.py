"""The ledger on real cars. The expected cells come from a plain regression on the same logs."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ledger import named, season_pack
from replay.card.listing import log_files
from replay.logs.mistimed import MistimedFilter
from replay.logs.registry import open_log
from replay.run.source import open_run
from stream.bus.decoder import FrameDecoder
from stream.config.pack import load_pack
from stream.learning.collector import Collector
from stream.learning.health import describe_health
from stream.learning.ledger import Ledger
from stream.learning.profile import solve
from stream.models.circuit import build_circuit
from stream.sampling.sampler import Sampler

SMALL = [25, 31, 117]
DRIVES = ("autocross-a.txt", "test-day.txt", "standing-start-*", "moving-start-*")


class Waterloo:
    def __init__(self, folder):
        self.folder = folder
        self.pack = load_pack("waterloo", {"bus.dbc": [str(folder / "2024CAR.dbc")]})
        self.decoder = FrameDecoder(self.pack)
        self.circuit = build_circuit(self.pack.cell, self.pack.size)
        self.cards = [
            list(map(self.evidence, log_files(card))) for card in sorted((folder / "season").iterdir())
        ]
        self.season = [record for card in self.cards for record in card]

    def logs(self, *patterns):
        return [self.evidence(log) for pattern in patterns for log in sorted(self.folder.glob(pattern))]

    def evidence(self, log):
        """Only the sampler and the collector run, with one decoder for all logs, which is much quicker."""
        sampler = Sampler(self.pack, self.decoder.layout, from_table=False)
        collector = Collector(self.pack, self.circuit, 140)
        for frames in MistimedFilter()(open_log(log, self.pack.settings.log, None).blocks()):
            for ticks in sampler.feed(frames.time_s, self.decoder.decode(frames)):
                collector.step(ticks)
        return replace(collector.evidence(), key=str(log), run=log.name)

    def health(self, records):
        return describe_health(solve(Ledger(140, tuple(records)), self.pack))


@pytest.fixture(scope="module")
def waterloo(data):
    return Waterloo(data / "cars" / "waterloo")


def test_each_card_names_the_three_small_cells_or_cannot_tell(waterloo):
    told = 0
    for health in map(waterloo.health, waterloo.cards):
        if "low_capacity" in named(health):
            told += 1
            assert named(health)["low_capacity"] == SMALL
            assert all(0.76 <= health["cells"][cell - 1]["relative_capacity"] <= 0.90 for cell in SMALL)
        else:
            assert any("cannot tell" in line and "small" in line for line in health["verdict"])
    assert told >= 4


def test_the_season_gives_the_same_findings_in_any_order_and_with_the_parked_card(waterloo):
    found = named(waterloo.health(waterloo.season))
    assert found == {
        "low_capacity": SMALL,
        "board_pattern": [cell for cell in range(1, 141) if cell % 10 in (8, 9, 0)],
        "out_of_balance": list(range(41, 61)),
    }
    mixed = waterloo.season + waterloo.logs("parked-card/*")
    for seed in range(4):
        health = waterloo.health(np.random.default_rng(seed).permutation(mixed))
        assert named(health) == found and health["changes"] == [] and health["capacity_ah"] is None


def test_with_drives_it_is_a_lost_parallel_cell_and_the_resistance_has_not_changed(waterloo):
    health = waterloo.health(waterloo.season + waterloo.logs(*DRIVES))
    assert named(health)["lost_parallel_cell"] == SMALL
    assert health["resistance_ohm"] == pytest.approx(0.0031, rel=0.15)
    assert abs(health["resistance_change"]) < 2 * health["resistance_change_std"]


def test_a_rest_after_running_empty_names_the_cells_that_emptied_first(waterloo):
    (finding,) = waterloo.health(waterloo.logs("rest-after-endurance.txt"))["findings"]
    assert finding["cells"] == SMALL and "cannot tell a small cell" in finding["message"]
    assert not finding["certain"]


def test_one_rest_never_advises_balancing_the_small_cells(waterloo):
    findings = waterloo.health(waterloo.logs("foreign-frames-a.txt.gz"))["findings"]
    (finding,) = [finding for finding in findings if 31 in finding["cells"]]
    assert "cannot yet be told" in finding["headline"] and "Balance" not in finding["headline"]


def test_a_road_cars_constant_offset_is_imbalance_and_not_self_discharge(data):
    signals = {"time": "tboxTime", "current": "BMSBatteryCurrent", "cell_voltage": "V_{cell}"}
    pack = season_pack(87, "lg-m50", 0.1, parallel=1, cell_capacity_ah=140.0, signals=signals)
    run = open_run([data / "cars" / "road-ev" / "car3.zip"], pack)
    for ticks in run.ticks():
        run.pipeline.collector.step(ticks)
    record = run.pipeline.collector.evidence()
    health = describe_health(solve(Ledger(87, (replace(record, start_s=1.5e9),)), pack))
    assert named(health) == {"out_of_balance": [2, 81]}
