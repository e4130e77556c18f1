"""The ledger on real cars. The expected cells come from a plain regression on the same logs."""

from dataclasses import replace
from itertools import takewhile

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
        self.drives = self.logs(*DRIVES)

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


def rewired(records, order):
    """The same logs, with each cell's voltages taken from the cell at its place in `order`."""
    return [replace(r, rests=replace(r.rests, voltage_v=r.rests.voltage_v[:, order])) for r in records]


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
    health = waterloo.health(waterloo.season + waterloo.drives)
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


def test_no_choice_of_logs_blames_a_sound_cell_or_clears_a_small_one(waterloo):
    """Logs of different months differ in balance, and a short drive reads each cell only a few times."""
    rng = np.random.default_rng(5)
    choices = [[drive] for drive in waterloo.drives]
    for pool, most in ((waterloo.season, 12), (waterloo.drives, 6), (waterloo.season + waterloo.drives, 30)):
        choices += [rng.choice(pool, rng.integers(2, most), replace=False) for _ in range(12)]
    for health in map(waterloo.health, choices):
        for finding in health["findings"]:
            if finding["cause"] in ("low_capacity", "lost_parallel_cell", "high_resistance"):
                assert set(finding["cells"]) <= set(SMALL) and "capacity is normal" not in finding["message"]
            elif finding["certain"]:
                assert not set(finding["cells"]) & set(SMALL)
        assert health["changes"] == [] and "No cell stands out" not in " ".join(health["verdict"])


@pytest.mark.parametrize("order", [np.random.default_rng(0).permutation(140), np.roll(np.arange(140), 30)])
def test_a_spare_pack_is_noticed_at_its_first_rest_even_with_the_same_pattern_along_its_boards(
    waterloo, order
):
    spare = rewired(waterloo.cards[2], order)
    first_rest = next(record for record in spare if len(record.rests))
    (change,) = waterloo.health([*waterloo.cards[1], first_rest])["changes"]
    assert "swapped" in change
    found = named(waterloo.health(waterloo.cards[1] + spare))
    assert found["low_capacity"] == (np.flatnonzero(np.isin(order + 1, SMALL)) + 1).tolist()


def test_a_cell_that_was_replaced_at_the_packs_soc_is_pointed_out(waterloo):
    order = np.where(np.arange(140) == 24, 23, np.arange(140))
    verdict = waterloo.health(waterloo.cards[1] + rewired(waterloo.cards[2], order))["verdict"]
    (hint,) = [line for line in verdict if "--replaced-cell" in line]
    assert "do not show cell 25 as small" in hint
    assert "--replaced-cell" not in " ".join(waterloo.health(waterloo.season)["verdict"])


def test_a_road_car_that_stood_for_hours_is_the_same_pack(data):
    """Over the first few points of SOC after a stop, its relaxation looks like a third less capacity."""
    signals = {
        "time": "tboxTime",
        "current": "BMSBatteryCurrent",
        "cell_voltage": {"signal": "V_{cell}", "sweep_s": 19.2},
        "temperature": "T_{sensor}",
    }
    pack = season_pack(96, rate_hz=0.0526, parallel=37, signals=signals, sensors={"voltage_noise_v": 0.0051})
    blocks = open_run([data / "cars" / "road-ev" / "car1.zip"], pack).results()
    blocks = takewhile(lambda results: results.time_s[0] < 45_000.0, blocks)
    kinds = [event.kind for results in blocks for event in results.events]
    assert "clock_jump" in kinds and "pack_changed" not in kinds
