"""The profile and its findings, on simulated seasons whose faults are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.ledger import DEFECTS, SEASONS, ledger_of, named, score_seasons, season_pack
from replay.simulate.season import Defect, SeasonPlan, simulate_season
from stream.errors import InputError
from stream.estimators.registry import create_estimator
from stream.learning.capacity import Swings
from stream.learning.collector import Collector
from stream.learning.curve import CellCurve
from stream.learning.declaring import Statements, resolve
from stream.learning.health import describe_health
from stream.learning.ledger import Ledger
from stream.learning.priors import next_priors
from stream.learning.profile import solve
from stream.learning.verdict import change_events
from stream.models.circuit import build_circuit
from stream.sampling.aligned import aligned_ticks

PACK = season_pack(series=48)
SMALL = {7: Defect(capacity=0.85)}
LOST = {7: DEFECTS["lost_parallel_cell"]}


def season(dated=True, **plan):
    return ledger_of(simulate_season(PACK, SeasonPlan(**plan)), PACK, dated)


@cache
def with_small_cell():
    return season(dated=False, defects=SMALL)


def health_of(ledger, pack=PACK, **statements):
    return describe_health(solve(declared(ledger, **statements), pack))


def declared(ledger, **statements):
    return ledger.declaring(*resolve(Statements(**statements), ledger))


def followed_by(first, second):
    later = [replace(run, key=f"b{run.key}", run=f"b{run.key}") for run in second.records]
    return replace(first, records=(*first.records, *later))


def test_each_cause_is_named_in_19_of_20_seasons_and_no_healthy_pack_gets_a_finding():
    right = score_seasons(range(SEASONS))
    assert min(right[cause] for cause in (*DEFECTS, "board_pattern")) >= 19, right
    assert right["healthy"] == SEASONS


def test_the_intervals_of_the_cells_capacities_hold_the_truth():
    runs = list(simulate_season(PACK, SeasonPlan(defects=SMALL)))
    cells = health_of(ledger_of(runs, PACK))["cells"]
    found, std = np.array([[cell["relative_capacity"], cell["relative_capacity_std"]] for cell in cells]).T
    true = runs[0].capacity_ah / np.median(runs[0].capacity_ah)
    assert np.mean(np.abs(found - true) <= 2 * std) >= 0.95 and np.median(std) < 0.015


def test_runs_in_any_order_give_the_same_cells_and_findings():
    ledger = with_small_cell()
    shuffled = replace(ledger, records=tuple(np.random.default_rng(1).permutation(ledger.records)))
    first, second = health_of(ledger), health_of(shuffled)
    assert named(first) == named(second) == {"low_capacity": [7]}
    assert all(
        one == pytest.approx(other, abs=2e-5)
        for one, other in zip(first["cells"], second["cells"], strict=True)
    )


def test_rests_at_one_level_cannot_tell_and_say_what_would():
    health = health_of(season(defects=SMALL, start_soc=(0.9, 0.9), driving_s=2.0))
    assert "low_capacity" not in named(health) and health["cells"][6]["relative_capacity"] is None
    assert any(
        "cannot tell whether any cell is small" in line and "30%" in line for line in health["verdict"]
    )


def test_an_emptier_cell_on_a_flat_curve_is_not_taken_for_a_small_one():
    pack = season_pack(24, "a123-26650")
    ledger = ledger_of(simulate_season(pack, SeasonPlan(runs=8, defects={3: Defect(soc=-0.1)})), pack)
    health = health_of(ledger, pack)
    assert "low_capacity" not in named(health) and "cannot tell" in " ".join(health["verdict"])


def test_the_energy_to_be_won_is_the_small_cells_shortfall_and_segments_are_named():
    (finding,) = health_of(with_small_cell(), season_pack(48, layout={"cells_per_segment": 6}))["findings"]
    nominal_kwh = 48 * 15.0 * 3.65 / 1000
    assert finding["energy_kwh"] == pytest.approx(0.13 * nominal_kwh, rel=0.25)
    assert "cell 7 (segment 2 cell 1)" in finding["message"]


def test_a_replaced_cell_is_noticed_and_no_longer_named():
    health = health_of(season(defects=LOST, runs=16, mended_at=9))
    assert health["findings"] == [] and [change[:14] for change in health["changes"]] == ["Cell 7 changed"]
    assert health["mended_cells"] == []
    ledger = season(defects={7: Defect(joint=0.4)}, runs=16, mended_at=9)
    first = next(n for n, run in enumerate(ledger.records) if n >= 9 and len(run.loads))
    assert health_of(replace(ledger, records=ledger.records[: first + 1]))["mended_cells"] == [7]


def test_a_spare_pack_is_noticed_and_the_first_is_known_again_when_it_returns():
    first = with_small_cell()
    swapped = followed_by(first, season(dated=False, seed=2, runs=6))
    health = health_of(swapped)
    assert health["findings"] == [] and "swapped" in health["changes"][0]
    (event,) = change_events(solve(first, PACK), solve(swapped, PACK), 5.0)
    assert (event.kind, event.cell) == ("pack_changed", None)
    assert change_events(solve(swapped, PACK), solve(swapped, PACK), 5.0) == []
    drive = next(run for run in first.records if len(run.loads))
    assert named(health_of(swapped.adding(replace(drive, key="back")))) == {"low_capacity": [7]}


def test_a_swap_that_only_the_estimator_saw_casts_doubt_on_the_findings():
    ledger = with_small_cell()
    flagged = replace(ledger, records=(*ledger.records[:-1], replace(ledger.records[-1], flagged=(0,))))
    (change,) = health_of(flagged)["changes"]
    assert "may be of another pack" in change and "--swapped-pack '#12'" in change
    assert health_of(flagged, swapped_packs=["#12"])["runs_used"] == 1


def test_declarations_take_a_cell_a_pack_or_a_run_out():
    ledger = with_small_cell()
    assert health_of(ledger, replaced_cells=["7"])["cells"][6]["relative_capacity"] is None
    assert health_of(ledger, swapped_packs=["run9"])["runs_used"] == 3
    without = health_of(replace(ledger, records=ledger.records[1:]))
    assert health_of(ledger, left_out=["run0"])["cells"] == without["cells"] != health_of(ledger)["cells"]
    with pytest.raises(InputError, match='Did you mean "run9"'):
        health_of(ledger, left_out=["Run9"])
    with pytest.raises(InputError, match="from 1 to 48"):
        health_of(ledger, replaced_cells=["49"])


def test_ageing_is_measured_against_a_baseline_and_a_steady_pack_shows_none():
    plan = {"runs": 16, "driving_s": 900.0, "start_soc": (0.9, 0.97)}
    ageing = season(capacity_fade=0.15, resistance_growth=0.5, **plan)
    first_drive = next(run.run for run in ageing.records if len(run.loads))
    health = health_of(ageing, baseline=first_drive)
    assert health["reference"] == "baseline" and health["soh_capacity"] == pytest.approx(0.86, abs=0.04)
    assert health["resistance_change"] == pytest.approx(0.45, abs=0.15)
    assert sum("getting worse" in line and "a month" in line for line in health["verdict"]) == 2

    steady = health_of(season(**plan))
    assert steady["capacity_ah"] == pytest.approx(15.0, abs=2 * steady["capacity_std_ah"])
    assert sum("is not ageing. No change can be told" in line for line in steady["verdict"]) == 2


def test_a_capacity_far_from_the_pack_files_is_called_a_wrong_setting():
    ledger = season(seed=3, runs=4, driving_s=900.0, start_soc=(0.9, 0.97))
    health = health_of(ledger, season_pack(48, parallel=2))
    assert health["capacity_ah"] is None and any("check `parallel`" in line for line in health["verdict"])


def test_the_profile_becomes_the_priors_and_overrules_a_filter_that_was_misled():
    ledger = with_small_cell()
    estimator = create_estimator(PACK, 48)
    fresh = estimator.learned()
    misled = replace(fresh, capacity_ah=2.5 * fresh.capacity_ah, capacity_std_ah=0.1 * fresh.capacity_std_ah)
    estimator.adopt(next_priors(solve(ledger, PACK), misled, fresh, ledger.records[-1:]))

    capacity_ah = estimator.learned().capacity_ah
    assert np.median(capacity_ah) == pytest.approx(15.0, rel=0.1)
    assert capacity_ah[6] / np.median(capacity_ah) == pytest.approx(0.85, abs=0.03)

    replaced = next_priors(
        solve(declared(ledger, replaced_cells=["7"]), PACK), estimator.learned(), fresh, ()
    )
    assert replaced.capacity_ah[6] == pytest.approx(np.median(capacity_ah), rel=0.01)
    assert replaced.capacity_relative_std[6] == fresh.capacity_relative_std[6]
    assert next_priors(solve(Ledger(48), PACK), estimator.learned(), fresh, ()) is None


def parked_at(socs, offsets, bled_ah=0.0):
    """A run a day, at these SOCs. Cell 7 is fuller by `offsets`, and is bled in each run but the first."""
    circuit = build_circuit(PACK.cell, PACK.size)
    records = []
    for day, (soc, offset) in enumerate(zip(socs, offsets, strict=True)):
        cell_v = np.interp(soc + offset * (np.arange(48) == 6), PACK.cell.ocv.soc, PACK.cell.ocv.voltage_v)
        ticks = aligned_ticks(np.zeros(20), np.tile(cell_v, (20, 1)), 25.0, 1.0)
        ticks.bleed_a[0, 6] = 3600.0 * bled_ah * (day > 0)
        collector = Collector(PACK, circuit, 48)
        collector.step(ticks)
        records.append(replace(collector.evidence(), key=str(day), run=str(day), start_s=86_400.0 * day))
    return Ledger(48, tuple(records))


def test_charge_that_the_bms_bled_is_not_taken_for_capacity_and_leaves_the_cell_level():
    socs = np.linspace(0.85, 0.25, 7)
    offsets = np.linspace(0.09, 0.0, 7)
    cell = health_of(parked_at(socs, offsets, bled_ah=0.015 * 15.0))["cells"][6]
    unknown = health_of(parked_at(socs, offsets))["cells"][6]
    assert cell["soc_offset"] == pytest.approx(0.0, abs=0.003) and unknown["soc_offset"] > 0.01
    slopes = [solve(parked_at(socs, offsets, ah), PACK).balance.slope[6] for ah in (0.015 * 15.0, 0.0)]
    assert slopes == pytest.approx([0.0, 0.15], abs=0.01)


def test_one_wild_pair_of_rests_is_no_wrong_setting_and_does_not_hide_one():
    def swings(capacities_ah, stds):
        none = np.zeros((len(stds), 1))
        return Swings(none[:, 0], none[:, 0], np.array(capacities_ah), np.array(stds), none, none)

    curve = CellCurve(PACK)
    assert swings([14.0, 5.0, 6.0], [0.03, 0.5, 0.5]).wrong_setting_ah(curve) is None
    wrong = swings([30.0, 31.0, 18.0], [0.03, 0.03, 0.3])
    assert wrong.wrong_setting_ah(curve) >= 30.0 and not wrong.plausible(curve).any()
