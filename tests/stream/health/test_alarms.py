"""Named cells, their causes, and when alarms begin and end."""

from dataclasses import replace

import numpy as np
import pytest

from stream.blocks import Estimates, Flag, Layout, Quantity
from stream.config.cell import load_cell
from stream.health.assessor import Assessor
from tests.support.bench_pack import OHM, assessor_for, events_of, run_of
from tests.support.made_up import made_up_pack

pytestmark = pytest.mark.xdist_group("health")


def third(usual, odd, cells=6):
    return np.where(np.arange(cells) == 2, odd, usual)


@pytest.mark.parametrize(
    ("change", "kind", "cause", "flag", "balancing_ah", "replacing_ah"),
    [
        ({"capacity_ah": third(3.0, 2.7)}, "weak_cell", "low capacity", Flag.LOW_CAPACITY, 0.0, 0.28),
        ({"soc": third(1.0, 0.9)}, "weak_cell", "out of balance", Flag.UNBALANCED, 0.3, 0.3),
        # It meets cut-off 36 mV, or 3 points, sooner.
        (
            {"ohm": third(OHM, 1.3 * OHM)},
            "high_resistance",
            "high resistance",
            Flag.HIGH_RESISTANCE,
            0.0,
            0.11,
        ),
        ({"temperature_c": np.tile(third(30, 39), (900, 1))}, "hot_cell", "hot", Flag.HOT, 0.0, 0.0),
    ],
)
def test_each_cause_is_named_with_what_mending_it_wins(change, kind, cause, flag, balancing_ah, replacing_ah):
    assessor = assessor_for(mapped=True)
    answer = assessor.step(*run_of([6.0] * 900, **{"soc": [1.0] * 6, **change}))
    assert events_of(answer) == [(kind, "warning", 3)]
    assert answer.flags[-1, 2] & flag
    assert answer.pack["suspect_cell"][-1] == 3
    (entry,) = assessor.summary()["cells_to_look_at"]
    assert (entry["cell"], entry["cause"], entry["alarm"]) == (3, cause, True)
    kwh_per_ah = 6 * 3.05 / 1000
    assert entry["balancing_gain_kwh"] / kwh_per_ah == pytest.approx(balancing_ah, abs=0.03)
    assert entry["replacement_gain_kwh"] / kwh_per_ah == pytest.approx(replacing_ah, abs=0.03)


def test_a_short_log_at_low_charge_leaves_the_cause_open():
    assessor = assessor_for()
    assessor.step(*run_of([1.0] * 900, third(0.3, 0.22)))
    (entry,) = assessor.summary()["cells_to_look_at"]
    assert entry["cause"] == "low charge"
    assert "cannot tell low capacity from imbalance" in " ".join(assessor.summary()["verdict"])


def test_capacity_learned_over_a_small_soc_range_raises_nothing():
    ticks, estimates = run_of([1.0] * 900, [0.3] * 6)
    estimates.capacity_ah[300:, 2] = 2.5
    assert assessor_for().step(ticks, estimates).events == ()


def test_a_cell_must_stand_out_from_its_packs_own_scatter():
    ohm = OHM * np.append(np.linspace(0.75, 1.25, 39), 1.8)
    assert events_of(assessor_for(40).step(*run_of([3.0] * 900, [0.9] * 40, ohm=ohm))) == [
        ("high_resistance", "warning", 40)
    ]


def test_a_cell_that_is_too_full_is_listed_after_a_weak_one_and_is_not_called_weak():
    assessor = assessor_for()
    answer = assessor.step(*run_of([0.0] * 900, [0.85, 0.99, 0.85, 0.79, 0.85, 0.85]))
    assert events_of(answer) == [("weak_cell", "warning", 4)]
    assert [entry["cell"] for entry in assessor.summary()["cells_to_look_at"]] == [4, 2]
    assert "Check cell 2 with a meter" in " ".join(assessor.summary()["verdict"])


def test_a_difference_inside_its_uncertainty_raises_nothing():
    run = run_of(
        [6.0] * 900, third(1.0, 0.92), capacity_ah=third(3.0, 2.7), ohm=third(OHM, 1.2 * OHM), std=0.08
    )
    assert assessor_for().step(*run).events == ()


def test_a_cell_whose_sensor_is_faulty_is_not_called_weak():
    ticks, estimates = run_of([6.0] * 900, third(1.0, 0.8))
    ticks.flags[:, 2] = Flag.VOLTAGE_FAULT
    assert assessor_for().step(ticks, estimates).events == ()


def test_a_finding_that_wavers_is_one_event_and_ends_once():
    ticks, estimates = run_of([0.0] * 4000, [0.9] * 6)
    time_s = ticks.time_s
    estimates.resistance_ohm[:, 2] *= np.where(time_s < 250, 1.2 + 0.05 * np.sin(time_s / 15), 1.0)
    assert events_of(assessor_for().step(ticks, estimates)) == [
        ("high_resistance", "warning", 3),
        ("high_resistance", "cleared", 3),
    ]


def test_a_finding_ends_neither_by_a_wider_interval_nor_twice_by_the_same_dip():
    ticks, estimates = run_of([0.0] * 6000, [0.9] * 6)
    high = ticks.time_s % 200 < 100
    estimates.resistance_ohm[:, 2] *= np.where(high, 1.25, 1.06)
    expected = [("high_resistance", severity, 3) for severity in ("warning", "cleared", "warning")]
    assert events_of(assessor_for().step(ticks, estimates)) == expected

    ticks, estimates = run_of([0.0] * 2000, [0.9] * 6)
    estimates.resistance_ohm[:, 2] *= 1.25
    estimates.resistance_std_ohm[ticks.time_s > 100] = OHM
    assert events_of(assessor_for().step(ticks, estimates)) == expected[:1]


def test_a_spike_is_no_alarm_and_repeated_sags_are_one():
    ticks, estimates = run_of([0.0] * 900, [0.5] * 6)
    for rows in (slice(20, 21), slice(100, 110), slice(200, 210), slice(300, 310)):
        ticks.latest_voltage_v[rows, 4] = 2.9
    assessor = assessor_for()
    answer = assessor.step(ticks, estimates)
    assert events_of(answer) == [("under_voltage", "critical", 5), ("under_voltage", "cleared", 5)]
    assert [event.time_s for event in answer.events] == pytest.approx([10.2, 50.9])
    assert (answer.flags[150] == [0, 0, 0, 0, Flag.UNDER_VOLTAGE, 0]).all()
    rule = assessor.summary()["rules"]["lowest_cell_voltage"]
    assert (rule["kept"], rule["worst"], rule["cell"], rule["broken_s"]) == (False, 2.9, 5, 3.1)


@pytest.mark.parametrize("spread", [0.0, 0.03])
def test_a_whole_pack_over_voltage_is_a_few_events_and_all_are_cleared(spread):
    run = run_of([-16.0] * 600 + [0.0] * 300, np.linspace(0.7 - spread, 0.7, 140))
    answer = assessor_for(140).step(*run)
    begun = [event.cell for event in answer.events if event.severity == "critical"]
    assert (answer.flags[599] & Flag.OVER_VOLTAGE).all()
    assert 1 <= len(begun) <= 6
    assert begun[-1] is None
    assert sorted(begun, key=str) == sorted(
        (e.cell for e in answer.events if e.severity == "cleared"), key=str
    )


def test_the_rules_are_checked_against_half_second_means():
    limits = {"power_kw": 0.4, "current_a": 25}
    assert assessor_for(limits=limits).step(*run_of([5.0] * 20 + [40.0] + [5.0] * 20, [1.0] * 6)).events == ()
    answer = assessor_for(limits=limits).step(*run_of([5.0] * 20 + [30.0] * 10 + [5.0] * 150, [1.0] * 6))
    assert sorted(events_of(answer)) == [
        (kind, severity, None)
        for kind in ("current_limit", "power_limit")
        for severity in ("cleared", "critical")
    ]


def test_a_faulty_current_sensor_breaks_no_rule():
    ticks, estimates = run_of([30.0] * 50, [1.0] * 6)
    ticks.flags[:] = Flag.CURRENT_FAULT
    assessor = assessor_for(limits={"current_a": 25})
    assert assessor.step(ticks, estimates).events == ()
    assert assessor.summary()["rules"]["current"]["kept"] is None
    assert "5 s" in assessor.summary()["missing"]["rules"]


def test_over_temperature_needs_two_kelvin_to_clear():
    hottest_c = np.repeat([59.0, 60.5, 59.0, 60.5, 57.0], 150)
    temperature_c = np.where(np.arange(6) == 2, hottest_c[:, None], 56.0)
    answer = assessor_for(mapped=True).step(*run_of([0.0] * 750, [0.5] * 6, temperature_c=temperature_c))
    assert events_of(answer) == [("over_temperature", "critical", 3), ("over_temperature", "cleared", 3)]
    assert answer.flags[400, 2] == Flag.OVER_TEMPERATURE


def with_knee(soc):
    """The assessor of a built-in cell, whose voltage falls steeply near empty, and a minute at rest."""
    assessor = Assessor(
        made_up_pack(load_cell("samsung-30t"), series=len(soc)), Layout(len(soc), frozenset(Quantity))
    )
    ticks, estimates = run_of([0.0] * 600, soc, std=0.001)
    ticks.latest_voltage_v[:] = np.interp(soc, assessor.pack.cell.ocv.soc, assessor.pack.cell.ocv.voltage_v)
    return assessor, assessor.step(ticks, Estimates(estimates.soc, estimates.soc_std))


def test_a_pack_that_rests_empty_names_the_cell_far_down_the_knee():
    assessor, answer = with_knee(np.append(np.linspace(0.022, 0.028, 19), 0.0005))
    assert events_of(answer) == [("weak_cell", "warning", 20)]
    assert "mV at rest" in " ".join(assessor.summary()["verdict"])


def test_the_knee_does_not_make_weak_cells_of_a_packs_usual_scatter():
    assert with_knee(np.linspace(0.002, 0.05, 20))[1].events == ()


@pytest.mark.parametrize(
    ("current_a", "sentence"),
    [
        (0.0, "too soon to confirm a difference in cell 3: 20 s more"),
        (6.0, "too short to compare cells: 90 s"),
    ],
)
def test_a_short_run_says_what_would_tell_and_does_not_call_the_pack_even(current_a, sentence):
    assessor = assessor_for()
    assessor.step(*run_of([current_a] * 150, third(0.9, 0.7)))
    verdict = " ".join(assessor.summary()["verdict"])
    assert sentence in verdict
    assert "no cell to be weaker" not in verdict


def test_cells_are_not_compared_while_their_estimates_settle_after_a_gap_under_load():
    ticks, estimates = run_of([6.0] * 2000, [0.9] * 6)
    ticks.gap_s[1000] = np.inf
    estimates.soc[1000:1500, 2] -= 0.1
    assert assessor_for().step(ticks, estimates).events == ()


def test_the_verdict_gives_way_to_what_the_packs_history_has_found():
    assessor = assessor_for()
    assessor.step(*run_of([1.0] * 900, third(0.3, 0.22)))
    summary = assessor.summary({3: "lost_parallel_cell", 5: "low_capacity"})
    assert "give the cause as lost parallel cell" in summary["cells_to_look_at"][0]["advice"]
    assert "cannot tell low capacity" not in " ".join(summary["verdict"])
    even = assessor_for()
    even.step(*run_of([0.0] * 900, [0.9] * 6))
    assert "no cell to be weaker" in " ".join(even.summary()["verdict"])
    assert "no cell to be weaker" not in " ".join(even.summary({3: "low_capacity"})["verdict"])


@pytest.mark.parametrize(("mismatch_soc", "named"), [(0.0, True), (0.05, False)])
def test_a_capacity_learned_under_a_wrong_cell_file_condemns_no_cell(mismatch_soc, named):
    ticks, estimates = run_of([30.0] * 2000, [1.0] * 6)
    estimates.capacity_ah[300:, 2] = 2.5
    estimates = replace(estimates, shared={"soc_mismatch_std": np.full(2000, mismatch_soc)})
    assert bool(assessor_for().step(ticks, estimates).flags[-1, 2] & Flag.LOW_CAPACITY) == named
