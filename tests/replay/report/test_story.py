"""What is said of a run, in which order, and when."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packlens as api
from replay.report import story
from replay.report.event_list import EventList
from replay.report.sensor_faults import describe_sensor_faults
from replay.report.thinning import Thinner, labelled
from stream.blocks import Quantity
from stream.events import Kind
from stream.health.summary import defer_to_history
from stream.health.verdict import write_verdict
from stream.run_time import format_run_time
from tests.support.bench_pack import assessor_for, run_of
from tests.support.toy_car import racing, toy_car, write_pack, write_table

pytestmark = pytest.mark.xdist_group("story")
FULL_KWH = 6.0


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    write_table(folder / "log.csv", 100, current=lambda t: 0.5 * racing(t) + 20 * (abs(t - 72) < 1))
    run = api.replay(folder / "log.csv", write_pack(folder, extra="[limits]\ncurrent_a = 18"), folder / "out")
    return run.summary(), np.genfromtxt(folder / "log.csv", delimiter=",", names=True)


@pytest.fixture
def summary(replayed):
    """A quiet run of a car's pack, for a test to alter."""
    base = replayed[0]
    return base | {
        "rules": {name: rule | {"kept": True} for name, rule in base["rules"].items()},
        "energy": base["energy"] | {"left_kwh": 4.0, "left_std_kwh": 0.2, "left_without_peaks_kwh": 4.0},
        "energy_kwh": 1.0,
    }


def verdict(summary, **changes):
    for key, values in changes.items():
        summary = summary | {key: summary.get(key, {}) | values if isinstance(values, dict) else values}
    return write_verdict(summary, FULL_KWH)


def test_the_verdict_gives_the_times_that_the_log_shows(replayed):
    summary, log = replayed
    means_a = np.convolve(log["current_a"], np.ones(5) / 5)[: len(log)]
    times_s = {name: rule["time_s"] for name, rule in summary["rules"].items()}
    assert times_s == pytest.approx(
        {
            "power": log["time_s"][means_a.argmax()],
            "current": log["time_s"][means_a.argmax()],
            "lowest_cell_voltage": log["time_s"][log["v1"].argmin()],
            "highest_cell_voltage": log["time_s"][log["v1"].argmax()],
            "temperature": log["time_s"][-1],
        },
        abs=0.21,
    )
    assert summary["rules"]["current"]["first_alarm_s"] == pytest.approx(72, abs=1.5)
    assert summary["verdict"][0].startswith(f"Current reached {means_a.max():.0f} A at ")
    assert f" at {format_run_time(times_s['current'])}, " in summary["verdict"][0]


def test_a_broken_limit_gives_its_first_alarm_and_the_pack_is_not_called_even(summary):
    rule = {
        "kept": False,
        "worst": 2.24,
        "cell": 3,
        "broken_s": 9.0,
        "time_s": 2130.4,
        "first_alarm_s": 1980.7,
    }
    even = summary | {"missing": {}, "cells_to_look_at": []}
    said = verdict(even, rules={"lowest_cell_voltage": summary["rules"]["lowest_cell_voltage"] | rule})
    assert "2.240 V (cell 3) at 35:30" in said[0] and said[0].endswith("The first alarm was at 33:01.")
    assert "no cell to be weaker" in " ".join(verdict(even))
    assert "no cell to be weaker" not in " ".join(said)


def test_a_run_with_no_valid_voltage_does_not_give_the_estimates_that_it_was_started_with():
    unread_v = np.full((50, 6), np.nan)
    assessor = assessor_for()
    assessor.step(*run_of([0.0] * 50, [0.5] * 6, voltage_v=unread_v, latest_voltage_v=unread_v))
    summary = assessor.summary()
    assert summary["verdict"][0].startswith("No cell gave a usable voltage")
    assert (summary["energy"]["left_kwh"], summary["weakest_cells"]) == (None, [])


def test_the_terminal_says_each_thing_once_and_gives_advice_last(replayed):
    lines = list(story.lines(replayed[0] | {"acknowledged": ["Thermistor 7 is known to be dead."]}))
    is_advice = ["set [" in line for line in lines]
    assert len(set(lines)) == len(lines)
    assert is_advice == sorted(is_advice)
    assert lines[is_advice.index(True) - 1] == "Thermistor 7 is known to be dead."


def test_an_unbalanced_pack_is_told_by_its_usable_energy_and_its_cells_and_not_by_its_own_soc(summary):
    said = verdict(summary, energy={"soc": 0.91, "soc_min": 0.64, "soc_median": 0.65, "limiting_cell": 3})
    assert said[0] == "4.00 ± 0.40 kWh can still be used before the first cell reaches cut-off."
    assert said[1] == "The run drew 1.00 kWh; the lowest cell ended at 64% SOC and the median cell at 65%."
    assert "91%" not in " ".join(said)


@pytest.mark.parametrize(
    ("std_kwh", "opening"), [(0.1, "The pack is empty, or nearly: 0 to 0.24 kWh"), (1.0, "0 to 2.04 kWh can")]
)
def test_only_a_pack_that_is_surely_near_empty_is_called_so(summary, std_kwh, opening):
    assert verdict(summary, energy={"left_kwh": 0.04, "left_std_kwh": std_kwh})[0].startswith(opening)


@pytest.mark.parametrize(("abnormal", "place"), [(True, 0), (False, 2)])
def test_only_an_abnormal_stop_leads(summary, abnormal, place):
    assert (
        verdict(summary, ending={"abnormal": abnormal, "sentences": ["Stopped."]}).index("Stopped.") == place
    )


def test_a_test_run_is_not_headlined_with_the_finish(summary):
    finish = {
        "margin_kwh": -2.0,
        "margin_std_kwh": 0.25,
        "progress": 0.1,
        "not_a_race_because": "it was short",
    }
    race = verdict(summary, finish=finish | {"outlook": "falls short"})
    practice = verdict(summary, finish=finish | {"outlook": "not a race"})
    assert race[0].startswith("The car will not finish") and "forecast is 2.00 ± 0.50 kWh short" in race[0]
    late = verdict(summary, finish=finish | {"outlook": "falls short", "progress": 0.8})
    assert "if this is the race" in race[0] and "if this is the race" not in late[0]
    assert "can still be used" in practice[0] and "not finish" not in " ".join(practice)
    assert "forecast to end 2.00 ± 0.50 kWh short" in " ".join(practice)


@pytest.mark.parametrize(("std_k", "shown"), [(2.0, True), (26.0, False)])
def test_a_forecast_is_hidden_while_its_interval_is_useless(summary, std_k, shown):
    said = verdict(summary, finish={"temperature_forecast_c": 65.0, "temperature_forecast_std_c": std_k})
    assert any("forecast to reach 65" in sentence for sentence in said) == shown


@pytest.mark.parametrize(
    ("cause", "found", "certain", "told"),
    [
        ("low capacity", [3], True, ["Look at cell 3"]),
        ("low charge", [3], False, ["The ledger on cell 3"]),
        ("low capacity", [3], False, ["Look at cell 3"]),
        ("low capacity", [3, 4], True, ["The ledger on cell 3"]),
        ("high resistance", [3], True, ["Look at cell 3", "The ledger on cell 3"]),
    ],
)
def test_the_run_and_the_ledger_do_not_both_tell_of_one_fault(summary, cause, found, certain, told):
    entry = {
        **{"cell": 3, "cause": cause, "alarm": True, "pending": False, "known_cause": None},
        **{"difference": 0.1, "rested_shortfall_v": None, "replacement_gain_kwh": None},
        **{"evidence": "", "advice": ""},
    }
    finding = {
        "cause": "low_capacity",
        "cells": found,
        "certain": certain,
        "headline": "The ledger on cell 3",
    }
    said = verdict(summary, cells_to_look_at=[entry], health={"findings": [finding]})
    assert [sentence.partition(":")[0] for sentence in said if "cell 3" in sentence] == told


@pytest.mark.parametrize(
    ("kept", "certain", "told"),
    [(False, False, "least charge"), (True, False, "fuller"), (False, True, "fuller")],
)
def test_cells_that_ran_empty_are_not_called_fuller_on_a_guess(summary, kept, certain, told):
    rule = summary["rules"]["lowest_cell_voltage"] | {"kept": kept, "broken_s": 2.0}
    finding = {"cause": "out_of_balance", "cells": [3, 7], "certain": certain, "headline": "Look at: fuller"}
    said = verdict(
        summary | {"weakest_cells": [3, 1, 2, 4], "cells_to_look_at": []},
        rules={"lowest_cell_voltage": rule},
        health={"findings": [finding]},
    )
    (sentence,) = (each for each in said if each.startswith("Look at"))
    assert told in sentence


@pytest.mark.parametrize(("cause", "told"), [("high resistance", True), ("out of balance", False)])
def test_a_board_pattern_explains_a_cells_imbalance_but_not_its_resistance(summary, cause, told):
    entry = {
        **{"cell": 3, "cause": cause, "alarm": True, "pending": False, "difference": 0.5},
        **{"evidence": "", "advice": "", "replacement_gain_kwh": None, "balancing_gain_kwh": None},
    }
    summary = summary | {"cells_to_look_at": [entry]}
    defer_to_history(summary, {3: "board_pattern"})
    assert (f"Look at cell 3: {cause}" in " ".join(verdict(summary))) == told


def test_signals_that_fell_silent_together_share_a_sentence_that_says_if_they_came_back():
    car = toy_car()
    car.drop(car.of(Quantity.TEMPERATURE, None, 10, 30) | car.of(Quantity.CELL_VOLTAGE, None, 10, 30))
    (doubt,) = describe_sensor_faults(car.sample().events)
    assert "the cell voltage data" in doubt and "the temperature data" in doubt
    assert doubt.startswith("By 0:1") and "came back at 0:3" in doubt


@given(
    st.lists(
        st.tuples(st.sampled_from([Kind.SIGNAL_LOST, Kind.UNDER_VOLTAGE]), st.integers(0, 700)), max_size=4
    )
)
def test_no_flood_hides_the_last_event_or_a_cells_first_alarm_and_what_is_left_out_is_counted(floods):
    kinds = [(kind, cell) for cell, (kind, count) in enumerate(floods, 1) for _ in range(count)]
    events = [kind.begins(float(time_s), "", cell) for time_s, (kind, cell) in enumerate(kinds)]
    listed = EventList()
    listed.add(events)
    shown = listed.shown()
    firsts = {event.cell: event for event in reversed(events) if event.severity == "critical"}
    assert {*events[:1], *events[-1:], *firsts.values()} <= set(shown)
    left_out = sum(int(line.split()[0].replace(",", "")) for line in listed.left_out())
    assert len(shown) + left_out == len(events)
    assert len(shown) <= 554


@given(st.integers(1, 200), st.lists(st.integers(1, 200), max_size=4), st.integers(0, 99))
def test_thinning_keeps_the_label_of_the_least_value(count, cuts, seed):
    values = np.random.default_rng(seed).normal(size=count)
    values[1::3] = np.nan
    thinner = Thinner(8)
    for part in filter(len, np.split(labelled(values, np.arange(count)), sorted(cuts))):
        thinner.add({("x", "min"): part})
    thinner.coarsen(1)
    assert thinner.get("x", "min").tolist() == [complex(np.nanmin(values), np.nanargmin(values))]
