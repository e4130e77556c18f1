"""Finding laps from GPS, from a counter or beacon, and from the distance."""

from dataclasses import replace

import numpy as np
import pytest

from stream.config.race import Race
from stream.health.laps.sentences import lap_sentences
from stream.health.laps.table import STORED_LAPS
from stream.records import flatten
from tests.support.bench_pack import events_of, rows_of, with_state
from tests.support.race_track import (
    EIGHT,
    HAIRPINS,
    OVAL,
    SPIRAL,
    curve,
    degrees,
    drive,
    laps_found,
    laps_of,
    race,
    received,
    road,
)

pytestmark = pytest.mark.xdist_group("health")
LAP_M = len(OVAL)
RUN = laps_of(OVAL, 8.6)
LAP_S = RUN.passes_s(2 * LAP_M) - RUN.passes_s(LAP_M)
COUNTER = RUN.metre // LAP_M
BEACON = np.diff(COUNTER, prepend=0)
FASTEST_M = LAP_M / 4  # where a gate is found


def near(run, metre, within_m):
    return np.abs(run.metre - metre) < within_m


@pytest.mark.parametrize(
    "track", [OVAL, EIGHT, SPIRAL, HAIRPINS], ids=["oval", "eight", "spiral", "hairpins"]
)
@pytest.mark.parametrize(
    ("rate_hz", "noise_m", "speed"), [(10, 0.3, True), (1, 1.0, False), (10, 1.5, False)]
)
def test_gps_gives_every_lap_its_time_and_energy(track, rate_hz, noise_m, speed):
    run = laps_of(track, 4.97)
    assessor, ticks, estimates = race(run, received(run.place, rate_hz, noise_m), speed=speed)
    laps = laps_found(assessor, ticks, estimates)
    assert laps["kind"] == ["flying"] * 4
    one_lap = (run.metre >= len(track)) & (run.metre < 2 * len(track))
    np.testing.assert_allclose(laps["duration_s"], one_lap.sum() / 10, atol=0.6)
    np.testing.assert_allclose(laps["distance_km"], len(track) / 1000, rtol=0.01 if speed else 0.08)
    power_kw = ticks.voltage_v.sum(axis=1) * run.current_a / 1000
    for start_s, duration_s, energy_kwh, peak_kw in zip(
        laps["start_s"], laps["duration_s"], laps["energy_kwh"], laps["power_max_kw"], strict=True
    ):
        inside = (run.time_s > start_s) & (run.time_s <= start_s + duration_s)
        assert energy_kwh == pytest.approx(power_kw[inside].sum() / 36_000, rel=0.01)
        assert peak_kw == pytest.approx(power_kw[inside].max(), rel=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_any_track_and_receiver_give_laps_of_the_true_time(seed):
    rng = np.random.default_rng(seed)
    radii_m = rng.uniform(60, 150) * np.array([1.0, *rng.uniform(0, 0.4, 3)]) * np.exp(7j * rng.random(4))
    track = curve(lambda a: np.exp(1j * np.outer(a, [1, -2, 3, -4])) @ radii_m)
    paddock = road(track[0] + 400 * np.exp(7j * rng.random()), track[0])
    run = drive(np.concatenate([paddock, np.tile(track, 5)]), len(track))
    place = received(run.place, rng.choice([1, 2, 5, 10]), rng.uniform(0, 1), rng.uniform(0, 2.5), seed)
    laps = laps_found(*race(run, place, speed=seed % 2 == 0))
    assert laps["kind"] in (["flying"] * 4, ["flying"] * 5)
    true_s = run.passes_s(len(paddock) + 2 * len(track)) - run.passes_s(len(paddock) + len(track))
    np.testing.assert_allclose(laps["duration_s"], true_s, atol=1.0)


def test_no_fix_at_first_and_jumps_cost_no_lap():
    place = received(RUN.place)
    place[:30] = np.nan
    place[30:40] = 3e6 + np.arange(10)  # the last event's position, from the receiver's memory
    rng = np.random.default_rng(1)
    for tick in rng.integers(100, len(place), 40):
        place[tick : tick + 3] += rng.uniform(60, 5000) * np.exp(2j * np.pi * rng.random())
    assessor, ticks, estimates = race(RUN, place)
    answer = assessor.step(ticks, estimates).pack
    laps = laps_found(assessor)
    assert laps["kind"] == ["flying"] * 8
    np.testing.assert_allclose(laps["duration_s"], LAP_S, atol=0.5)
    assert np.nanmax(np.abs(answer["latitude_deg"] - degrees(RUN.place)[0])[100:]) < 4e-4


@pytest.mark.parametrize("speed", ["wheels", "from the receiver", "none"])
@pytest.mark.parametrize("within_m", [40, 200, 900])
def test_a_drop_out_across_the_gate_is_bridged_and_said_to_be(speed, within_m):
    place = received(RUN.place)
    lost = near(RUN, 5 * LAP_M + FASTEST_M, within_m)
    place[lost] = np.nan
    assessor, ticks, estimates = race(RUN, place, speed=speed != "none")
    if speed == "from the receiver":
        ticks.speed_m_s[lost] = 0.0
    laps = laps_found(assessor, ticks, estimates)
    assert laps["lap"].tolist() == list(range(1, 9))
    assert laps["kind"][4:6] == ["estimated"] * 2
    flying = np.array(laps["kind"]) == "flying"
    np.testing.assert_allclose(laps["duration_s"][flying], LAP_S, atol=0.5)
    np.testing.assert_allclose(laps["duration_s"], LAP_S, atol=1.0 if speed == "wheels" else 4.0)


def test_a_pit_lane_that_passes_the_gate_by_loses_no_lap():
    run = laps_of(OVAL, 8.6, stops=[(4 * LAP_M + FASTEST_M - 30, 60)])
    place = received(run.place) + 70j * np.clip(1.5 - np.abs(run.metre - 4 * LAP_M - FASTEST_M) / 80, 0, 1)
    laps = laps_found(*race(run, place))
    assert laps["kind"] == ["flying"] * 3 + ["stop", "estimated"] + ["flying"] * 3


def test_a_loop_in_the_paddock_does_not_keep_the_gate_or_count_for_the_race():
    paddock = np.resize(curve(lambda a: -600 + 35 * np.exp(1j * a)), 800)
    run = drive(np.concatenate([paddock, road(paddock[-1], OVAL[0]), np.tile(OVAL, 5)]), LAP_M)
    assessor, ticks, estimates = race(run, received(run.place), laps=10)
    answer = assessor.step(ticks, estimates).pack
    np.testing.assert_allclose(laps_found(assessor)["distance_km"][-4:], LAP_M / 1000, rtol=0.02)
    assert answer["laps_to_go"][-1] == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(
    "path",
    [
        curve(lambda a: 400 * a + 60j * np.sin(4 * a)),
        np.concatenate([road(0, 500), road(500 + 3j, 3j)]),
        np.resize(curve(lambda a: 9 * np.exp(1j * a)), 2000),
        OVAL,
    ],
    ids=["hill climb", "there and back", "skid pad", "one lap"],
)
def test_a_run_without_laps_gets_none_and_says_why(path):
    run = drive(path, 300)
    assessor, ticks, estimates = race(run, received(run.place))
    answer = assessor.step(ticks, estimates)
    assert not answer.pack["lap"].any()
    assert np.isnan(answer.pack["laps_left"]).all()
    assert lap_sentences(assessor.summary()) == [
        "No lap was found: the car has not driven the same loop twice."
    ]


def test_gps_that_is_all_zeros_is_named_at_once_and_the_lap_length_stands_in():
    assessor, ticks, estimates = race(RUN, RUN.place, lap_km=LAP_M / 1000)
    zeros = np.zeros(len(ticks))
    answer = assessor.step(replace(ticks, latitude_deg=zeros, longitude_deg=zeros), estimates)
    assert events_of(answer)[0] == ("signal_lost", "info", None)
    assert answer.events[0].time_s < 35
    assert "latitude and longitude were zero" in answer.events[0].message
    assert lap_sentences(assessor.summary())[-1] == answer.events[0].message
    assert laps_found(assessor)["kind"] == ["out"] + ["estimated"] * 7


@pytest.mark.parametrize("ends", [(0,), (-3, 3), (3, -3)], ids=["point", "line", "line backwards"])
def test_a_set_gate_times_the_laps_at_its_place(ends):
    gate = [list(degrees(OVAL[-1] + end)) for end in ends]
    laps = laps_found(*race(RUN, received(RUN.place, drift_m=0.3), gate=gate))
    assert laps["kind"] == ["out"] + ["flying"] * 7
    np.testing.assert_allclose(laps["start_s"][1:], RUN.passes_s(LAP_M * np.arange(1, 8)), atol=0.3)


def test_a_gate_that_was_set_for_another_track_is_replaced_and_named():
    assessor, ticks, estimates = race(RUN, received(RUN.place), gate=[48.0, 11.0])
    assert laps_found(assessor, ticks, estimates)["kind"] == ["flying"] * 8
    assert "without crossing [race] gate" in assessor.summary()["missing"]["laps"]


@pytest.mark.parametrize("gate", [[151.2, -33.9], [1.0], "pit", [[1.0, 2.0], [1.0, 2.0]], [[1, 2], [1.5, 2]]])
def test_a_gate_that_is_no_place_is_refused(gate):
    with pytest.raises(ValueError, match=r"Use degrees|Check their digits"):
        Race(gate=gate)


@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize(
    "signal",
    [COUNTER, 20 - COUNTER, COUNTER % 2, BEACON, 1 - BEACON, np.convolve(BEACON, [5, 0, 5, 5])[:-3]],
    ids=["counter", "countdown", "toggle", "pulse", "low pulse", "bouncing pulse"],
)
def test_a_counter_or_a_beacon_ends_the_laps(signal, speed):
    laps = laps_found(*race(RUN, signal=signal, speed=speed))
    assert laps["kind"] == ["out"] + ["flying"] * 7
    np.testing.assert_allclose(laps["duration_s"][1:], LAP_S, atol=0.11)


def test_a_counter_that_restarts_makes_no_lap_and_the_numbers_go_on():
    laps = laps_found(*race(RUN, signal=COUNTER - 4 * (RUN.metre > 4.5 * LAP_M)))
    assert laps["lap"].tolist() == list(range(1, 9))
    np.testing.assert_allclose(laps["duration_s"][1:], LAP_S, atol=0.11)


@pytest.mark.parametrize(("speed", "kinds"), [(True, ["estimated"] * 2), (False, ["irregular", "flying"])])
def test_a_missed_beacon_loses_no_lap(speed, kinds):
    assessor, ticks, estimates = race(RUN, signal=BEACON * (COUNTER != 5), speed=speed)
    assert assessor.step(ticks, estimates).pack["lap"][-1] == 9
    assert laps_found(assessor)["kind"][4:6] == kinds


def test_a_running_lap_time_is_no_lap_signal_and_gps_takes_its_place():
    assessor, ticks, estimates = race(RUN, received(RUN.place), signal=np.floor(RUN.time_s % LAP_S))
    assert laps_found(assessor, ticks, estimates)["kind"] == ["flying"] * 8
    assert "must be a counter or a beacon" in assessor.summary()["missing"]["laps"]


def test_the_distance_and_a_lap_length_give_laps():
    laps = laps_found(*race(laps_of(OVAL, 4.2, stops=[(2.5 * LAP_M, 40)]), lap_km=LAP_M / 1000))
    assert laps["kind"] == ["out", "flying", "stop", "flying"]
    np.testing.assert_allclose(laps["duration_s"], LAP_S + np.array([0, 0, 40, 0]), atol=0.2)


def test_a_long_run_keeps_its_laps_in_a_state_of_fixed_size():
    run = drive(np.arange(14_100.0), 200)
    assessor, ticks, estimates = race(run, lap_km=0.2)
    size = sum(values.nbytes for values in assessor.state.values())
    assert laps_found(assessor, ticks, estimates)["lap"].tolist() == list(range(1, 71))
    assert STORED_LAPS < 70
    assert sum(values.nbytes for values in assessor.state.values()) == size


@pytest.mark.parametrize("source", ["gps", "beacon"])
def test_block_cuts_and_stored_state_change_nothing(source):
    run = laps_of(OVAL, 6.5, stops=[(3.5 * LAP_M, 30)])
    place = received(run.place)
    place[near(run, 5 * LAP_M + FASTEST_M, 200)] = np.nan
    sent = {"place": place} if source == "gps" else {"signal": np.diff(run.metre // LAP_M, prepend=0)}
    whole, ticks, estimates = race(run, **sent, laps=12)
    expected = whole.step(ticks, estimates)
    cuts = np.sort(np.random.default_rng(2).choice(np.arange(1, len(ticks)), 25, replace=False))
    assessor = race(run, **sent, laps=12)[0]
    answers = []
    for rows in np.split(np.arange(len(ticks)), cuts):
        answers.append(assessor.step(rows_of(ticks, rows), rows_of(estimates, rows)))
        assessor = with_state(race(run, **sent, laps=12)[0], flatten(assessor.state))
    for name, values in expected.pack.items():
        np.testing.assert_array_equal(np.concatenate([each.pack[name] for each in answers]), values, name)
    assert sum((each.events for each in answers), ()) == expected.events
    assert assessor.summary() == whole.summary()


@pytest.mark.parametrize("source", ["gps", "counter"])
def test_a_power_cut_at_the_driver_change_makes_one_lap_with_a_stop(source):
    run = laps_of(OVAL, 8.6, stops=[(4.6 * LAP_M, 40)])
    boot = np.searchsorted(run.metre, 4.6 * LAP_M) + 300
    counter = run.metre // LAP_M - 4 * (np.arange(len(run.metre)) >= boot)
    sent = {"place": received(run.place)} if source == "gps" else {"signal": counter}
    assessor, ticks, estimates = race(run, **sent, laps=12)
    ticks.gap_s[boot] = np.inf
    on = np.r_[: boot - 280, boot : len(ticks)]
    answer = assessor.step(rows_of(ticks, on), rows_of(estimates, on)).pack
    assert laps_found(assessor)["kind"][1:] == ["flying"] * 3 + ["stop"] + ["flying"] * 3
    assert answer["laps_to_go"][-1] == pytest.approx(12 - 8.6, abs=0.1)


def test_the_laps_that_a_false_current_touched_lose_their_energy_and_move_no_forecast():
    assessor, ticks, estimates = race(RUN, received(RUN.place))
    sound = race(RUN, received(RUN.place))[0].step(ticks, estimates).pack
    false = near(RUN, 5 * LAP_M + FASTEST_M, 100)
    withdrawn = np.diff(false.astype(int), prepend=0) < 0
    ticks = replace(
        ticks,
        current_a=ticks.current_a + 100 * false,
        current_confirmed=~false,
        current_withdrawn=withdrawn,
        true_charge_ah=withdrawn * RUN.current_a[false].sum() / 36_000,
    )
    answer = assessor.step(ticks, estimates).pack
    laps = laps_found(assessor)
    assert np.isnan(laps["energy_kwh"]).nonzero()[0].tolist() == [4, 5]
    assert np.nanmax(laps["power_max_kw"]) == pytest.approx(sound["power_kw"].max(), rel=0.02)
    assert answer["laps_left"][-1] == pytest.approx(sound["laps_left"][-1], rel=0.02)
