"""Blocks, restarts, and signals that chatter or are corrupt."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream.records import flatten
from stream.stops.ending import KEPT_STOPS
from stream.storage.snapshot import Snapshot
from tests.stream.bus.bench import payload
from tests.stream.stops.car import DRIVE, FATAL, IDLE, feed, frames_of, play, script

CAR_KINDS = ("contactor", "car_state", "car_fault", "stop")
SHUTDOWN = script(
    14, load=(1, 8), state={0: DRIVE, 8: FATAL}, broken={7.9: 2}, low=(6, 8), codes=[(7, 9, 1), (7, 8, 4)]
)


def stored(state):
    return Snapshot.from_bytes(Snapshot(state).to_bytes()).state


def of_the_car(events):
    return [event for event in events if event.kind in CAR_KINDS]


@pytest.fixture(scope="module")
def whole(car):
    return car.run(SHUTDOWN)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, len(SHUTDOWN) - 1), min_size=1, max_size=60), st.floats(0.4, 0.7))
def test_neither_block_cuts_nor_a_snapshot_change_the_story(car, whole, cuts, share):
    restart = int(share * len(SHUTDOWN))
    edges = sorted({0, *cuts, restart, len(SHUTDOWN)})
    blocks = [frames_of(SHUTDOWN[begin:end]) for begin, end in pairwise(edges)]
    first = car.pipeline()
    events = feed(first, blocks[: edges.index(restart)])
    second = car.pipeline()
    second.restore(stored(first.snapshot()))
    run = play(second, blocks[edges.index(restart) :])
    assert of_the_car(events + run.events) == of_the_car(whole.events)
    assert run.summary["stops"] == whole.summary["stops"] != []


def test_a_power_cut_just_after_the_opening_does_not_lose_its_story(car, whole):
    first = car.pipeline()
    assert not [e for e in feed(first, [frames_of([r for r in SHUTDOWN if r[0] < 8.6])]) if e.kind == "stop"]
    second = car.pipeline()
    second.resume(stored(first.snapshot_to_resume()), same_run=True)
    run = play(second, [frames_of(script(8, load=(0, 0), state={0: IDLE}, broken={0: 1}))])
    assert run.stop["sentences"][0] == whole.stop["sentences"][0]
    assert "IMD" not in run.text
    assert [event.message for event in run.of("car_state")] == ["State is Idle."]
    assert [event.label for event in run.of("contactor")] == ["open"]


@pytest.mark.parametrize(("same_run", "ended_by"), [(True, "opened unseen"), (False, "never closed")])
def test_contactors_that_opened_during_a_restart_get_no_story(car, same_run, ended_by):
    first = car.pipeline()
    feed(first, [frames_of(script(12, load=(1, 99)))])
    second = car.pipeline()
    second.resume(stored(first.snapshot_to_resume()), same_run)
    run = play(second, [frames_of(script(8, load=(0, 0), state={0: IDLE}, broken={0: 1}))])
    assert (run.summary["ended_by"], run.summary["ending"]["abnormal"]) == (ended_by, False)


def test_a_snapshot_of_other_car_signals_is_restored_without_them(car):
    first = car.pipeline({"faults": "Insulation"})
    feed(first, [frames_of([row for row in SHUTDOWN if row[0] < 4])])
    second = car.pipeline()
    second.restore(stored(first.snapshot()))
    run = play(second, [frames_of([row for row in SHUTDOWN if row[0] >= 4])])
    assert run.summary["ended_by"] == "cell limit: cell 3 too low"


def test_the_cars_signals_change_no_estimate(car):
    bare = car.run(SHUTDOWN, {"faults": None}).summary
    assert car.run(SHUTDOWN).summary["energy"] == bare["energy"]


def test_a_fault_that_chatters_is_one_event(car):
    run = car.run(script(broken={5 + 0.2 * step: step % 2 for step in range(1, 51)}))
    assert [event.severity for event in run.of("car_fault")] == ["warning", "cleared"]


def test_a_chattering_contactor_floods_neither_the_events_nor_memory(car):
    chatter = {0.5 * step: (DRIVE, IDLE)[step % 2] for step in range(240)}
    pipeline = car.pipeline()
    size = sum(values.nbytes for values in flatten(pipeline.stops.state).values())
    run = play(pipeline, [frames_of(script(145, load=(0, 0), state=chatter))])
    for kind in ("contactor", "car_state", "stop"):
        assert len(run.of(kind)) < 20
        assert [event.label for event in run.of(kind)].count("keeps changing") == 1
    assert (run.of("contactor")[-1].label, run.of("car_state")[-1].label) == ("open", "Idle")
    assert len(run.summary["stops"]) == KEPT_STOPS
    assert "and 116 more" in run.text
    assert sum(values.nbytes for values in flatten(pipeline.stops.state).values()) == size


def test_chattering_warnings_do_not_hide_a_fault_of_the_same_signal(car):
    codes = [(1 + 0.5 * step, 10 + step, 4) for step in range(30)] + [(17, 9, 1)]
    assert "Overheat" in [event.label for event in car.run(script(codes=codes)).of("car_fault")]


def test_foreign_frames_raise_no_fault_and_open_no_contactor(car, whole):
    """A faulty logger writes another message's payload directly after a frame, under its identifier."""
    random = np.random.default_rng(5)
    rows = []
    for row in SHUTDOWN:
        rows.append(row)
        if row[0] > 0.7 and row[1] != 1 and random.random() < 0.25:
            rows.append((row[0] + 0.001, row[1], payload((int(random.choice([0, 1, 2, 3, 7])), 64))))
    run = car.run(rows)
    assert run.of("corrupt_frames")
    assert {event.label for event in run.of("car_fault")} == {"Overheat", "BSPD"}
    assert [event.label for event in run.of("car_state")] == ["Drive", "Fatal"]
    assert (run.stop["time_s"], run.stop["ended_by"]) == (whole.stop["time_s"], whole.stop["ended_by"])
