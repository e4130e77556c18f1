"""The evidence of a run, against a car whose resistance and charge are known."""

import json
from dataclasses import replace

import numpy as np
import pytest

from stream.learning.collector import Collector
from stream.learning.evidence import Evidence
from stream.models.circuit import build_circuit
from stream.sampling.aligned import aligned_ticks
from tests.support.made_up import made_up_cell, made_up_pack
from tests.support.toy_car import racing, sliced, truth

CELLS = 8
JOINT_OHM = 0.004  # of cell 3
# The made-up cell's series resistor, and its branches 0.3 s into a step.
TRUE_OHM = 0.012 + 0.001 * 0.451 + 0.002 * 0.072 + 0.004 * 0.010


def standing_start(time_s):
    return racing(time_s) * (time_s > 20) * (time_s < 80)


def ticks_of(current=standing_start, duration_s=140.0):
    _, current_a, voltage_v, _ = (column[:-100:10] for column in truth(current, duration_s))
    cells_v = voltage_v[:, None] + np.random.default_rng(0).normal(0, 0.001, (len(voltage_v), CELLS))
    cells_v[:, 2] -= JOINT_OHM * current_a
    return aligned_ticks(current_a, cells_v, 25.0, 0.1)


def collector_after(*blocks):
    collector = Collector(made_up_pack(series=CELLS), build_circuit(made_up_cell()), CELLS)
    for ticks in blocks:
        collector.step(ticks)
    return collector


def test_a_standing_start_gives_two_rests_the_charge_between_them_and_each_cells_resistance():
    ticks = ticks_of()
    evidence = collector_after(ticks).evidence()

    assert len(evidence.rests) == 2 and len(evidence.loads) == 1
    assert evidence.rests.voltage_v[0] == pytest.approx(3.4 + 0.6 * 0.8 + 0.2 * 0.64, abs=0.002)
    assert np.diff(evidence.rests.charge_ah) == pytest.approx(ticks.current_a.sum() / 36000, rel=0.002)
    expected_ohm = TRUE_OHM + JOINT_OHM * (np.arange(CELLS) == 2)
    assert evidence.loads.resistance_ohm[0] == pytest.approx(expected_ohm, rel=0.04)


def test_the_evidence_does_not_depend_on_block_cuts_or_on_being_asked_for():
    ticks = ticks_of()
    cut = collector_after()
    for rows in np.split(np.arange(len(ticks)), [1, 2, 199, 200, 201, 203, 640, 801, 802, 1100]):
        cut.step(sliced(ticks, rows))
        cut.evidence()
    assert cut.evidence().to_json() == collector_after(ticks).evidence().to_json()


def test_a_drive_with_a_dead_sensor_is_no_rest_and_its_charge_is_not_trusted():
    ticks = ticks_of()
    dead = replace(ticks, current_a=0 * ticks.current_a, paired_current_a=0 * ticks.paired_current_a)
    rests = collector_after(dead).evidence().rests

    assert len(rests) == 2 and rests.time_s[0] < 21
    assert np.diff(rests.charge_error_ah) > 0.5 * ticks.current_a.sum() / 36000


def test_a_steady_charge_is_no_rest():
    assert len(collector_after(ticks_of(lambda time_s: -1.0, 60.0)).evidence().rests) == 0


def test_a_withdrawn_current_leaves_no_charge_and_no_resistance():
    parked = ticks_of(lambda time_s: 0.0)
    phantom_a = standing_start(parked.time_s)
    false = replace(
        parked,
        current_a=phantom_a,
        paired_current_a=parked.paired_current_a + phantom_a[:, None],
        current_confirmed=(parked.time_s < 20) | (parked.time_s >= 80),
        current_withdrawn=np.arange(len(parked)) == 800,
        true_charge_ah=np.zeros(len(parked)),
    )
    evidence = collector_after(false).evidence()

    assert evidence.rests.charge_ah == pytest.approx([0, 0], abs=1e-3) and len(evidence.loads) == 0
    assert evidence.false_charge_ah == pytest.approx(np.abs(phantom_a).sum() / 36000, rel=0.01)


def test_no_charge_is_counted_across_a_gap_and_a_wild_reading_is_ignored():
    ticks = ticks_of(lambda time_s: 0.0, 30.0)
    ticks.voltage_v[250:265, 4] = 2.0
    ticks.gap_s[150] = 3600.0
    rests = collector_after(ticks).evidence().rests

    assert rests.chain[0] != rests.chain[1] and np.diff(rests.time_s) == pytest.approx(3615, abs=0.2)
    assert np.ptp(rests.voltage_v) < 0.005


def test_balancing_is_counted_between_rests_and_after_the_last_and_survives_storage():
    ticks = ticks_of(lambda time_s: racing(time_s) * (time_s > 20) * ((time_s < 40) | (time_s > 80)), 110.0)
    ticks.bleed_a[300:, 1] = 0.36
    evidence = collector_after(ticks).evidence()
    stored = Evidence.from_json(json.loads(json.dumps(evidence.to_json())), CELLS)

    assert stored.rests.bled_ah[:, 1] == pytest.approx([0.0, 0.005], abs=5e-5)
    assert stored.bled_after_ah[1] == pytest.approx(1e-5 * (len(ticks) - 800), abs=5e-5)
    assert not stored.rests.bled_ah[:, 2:].any() and "bled_ah" not in evidence.to_json()["rests"][0]
