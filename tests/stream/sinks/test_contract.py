"""What every sink must do, in the car and in a replay. Each registered sink is picked up."""

import ast
import asyncio
import gc
import json
import threading
import weakref
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.rig.accelerated import Computer, Drive
from benchmarks.rig.spans import between
from replay.run import deliver
from replay.run.deliver import Delivery
from stream import sinks
from stream.errors import InputError
from stream.events import Kind
from stream.service.checks.sinks import check_sinks
from stream.sinks import outbox
from stream.sinks.base import Context
from stream.sinks.group import SinkGroup
from stream.sinks.registry import SINKS, Entry, enabled_sinks
from stream.sinks.telemetry import Row, Update
from tests.stream.sinks import destinations
from tests.stream.sinks.example import ExampleSink
from tests.support.driving import drive_frames, results_of, small_pack
from tests.support.servers import wait_for

START_S = 1_780_000_000.0
each_sink = pytest.mark.parametrize("name", [*SINKS, "example"])


@pytest.fixture(autouse=True)
def registered_example(monkeypatch):
    """This line is all that the example needs outside its own file."""
    monkeypatch.setitem(SINKS, "example", Entry("tests.stream.sinks.example:ExampleSink", "the example"))


@pytest.fixture
def working(name, tmp_path):
    with getattr(destinations, name)(tmp_path, working=True) as destination:
        yield destination


@pytest.fixture
def dead(name, tmp_path):
    with getattr(destinations, name)(tmp_path, working=False) as destination:
        yield destination


def replayed(pack, destination, blocks):
    with Delivery(pack, destination.terminal, paced=destination.is_served) as delivery:
        wait_for(destination.caught_up)
        for results in blocks:
            delivery.send(results, "test", START_S)
    return delivery.failures


@each_sink
def test_it_is_off_until_it_is_asked_for(name, dead, tmp_path):
    asked = Context(small_pack(tmp_path, **dead.settings), live=True, terminal=dead.terminal)

    assert enabled_sinks(Context(small_pack(tmp_path), live=True)) == []
    assert [sink.name for sink in SinkGroup(asked).sinks] == [name]


@each_sink
def test_the_car_delivers_its_ticks_and_each_event_once(name, working, tmp_path):
    computer = Computer(pause_s=0.005)
    drive = Drive(small_pack(tmp_path, **working.settings), computer, terminal=working.terminal)
    # Time stands still until each second has arrived, so that a slow test machine drops nothing.
    computer.held = lambda: (
        not working.caught_up()
        or (working.times_s and len(working.times_s()) < sum(map(len, drive.blocks)) - 15)
    )
    drive.run([between(drive_frames(), 0, 4)])

    wait_for(lambda: len(working.messages()) >= len(drive.events))
    assert drive.events and sorted(working.messages()) == sorted(event.message for event in drive.events)
    if working.times_s:
        expected_s = np.concatenate([block.time_s for block in drive.blocks])
        wait_for(lambda: len(working.times_s()) >= len(expected_s))
        assert working.times_s() == pytest.approx(expected_s)


@each_sink
def test_a_dead_destination_costs_the_car_no_tick_and_shows_in_the_status(name, dead, tmp_path):
    pack = small_pack(tmp_path, **dead.settings)

    drive = Drive(pack, Computer(pause_s=0.002), terminal=dead.terminal).run(
        [between(drive_frames(), 0, 4)],
        lambda drive: drive.bus.ended and drive.status.get(name) != "connecting",
    )

    assert drive.status["ticks"] >= 40 and drive.status["overruns"] == 0
    assert drive.status.get(name) == ("unreachable" if dead.is_server else None)
    assert all(isinstance(value, int | float | str | None) for value in drive.status.values())


@each_sink
def test_in_the_car_a_dead_destination_does_not_make_it_keep_every_row(name, dead, tmp_path):
    context = Context(small_pack(tmp_path, **dead.settings), live=True, terminal=dead.terminal)
    group = SinkGroup(context)
    alive = weakref.WeakValueDictionary()

    async def offer_a_hundred_seconds():
        group.start()
        for tick in range(1000):
            time_us = 100_000 * tick
            alive[tick] = row = Row(time_us, tick / 10, {"soc": 0.5})
            status = [] if tick % 10 else [(time_us, {"state": "online"})]
            events = [] if tick else [(time_us, Kind.RUN_STARTED.begins(0.0, "It begins."))]
            group.offer(Update("test", [row], events=events, status=status))
            await asyncio.sleep(0)
        gc.collect()
        kept = len(alive)
        group.close()
        await asyncio.gather(*group.tasks)
        return kept

    assert asyncio.run(offer_a_hundred_seconds()) < 100
    assert json.loads(json.dumps(group.saved())) == group.saved()


@each_sink
def test_a_replay_drops_nothing_however_short_the_queue(name, working, tmp_path, monkeypatch):
    monkeypatch.setattr(deliver, "UPDATE_POINTS", 4)
    monkeypatch.setattr(outbox, "BATCH_ITEMS", 4)
    monkeypatch.setattr(outbox, "QUEUED_UPDATES", 1)
    pack = small_pack(tmp_path, **working.settings)
    blocks = [replace(block, events=()) for block in results_of(pack, drive_frames(8.0))]
    events = tuple(Kind.HOT_CELL.begins(float(cell), f"Cell {cell} is hot.", cell) for cell in (1, 2, 3))
    blocks[0] = replace(blocks[0], events=events)

    assert replayed(pack, working, blocks) == []

    wait_for(lambda: len(working.messages()) >= len(events))
    assert working.messages() == [event.message for event in events]
    if working.times_s:
        ticks = sum(map(len, blocks))
        wait_for(lambda: len(working.times_s()) >= ticks)
        assert working.times_s() == pytest.approx(np.arange(ticks) / 10)
    assert not (tmp_path / "state").exists()


@each_sink
def test_a_replay_ends_without_a_dead_server_and_says_what_it_missed(name, dead, tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "GIVE_UP_S", 0.0)
    pack = small_pack(tmp_path, **dead.settings)

    if dead.is_served:  # a person is waiting for the page, so the replay ends at once
        with pytest.raises(InputError, match="is in use"):
            replayed(pack, dead, results_of(pack, drive_frames(8.0)))
        return

    failures = replayed(pack, dead, results_of(pack, drive_frames(8.0)))

    assert len(failures) == dead.is_server
    for failure in failures:
        lost, _, total = failure.split()[:3]
        assert lost == total and int(lost) > 80 and SINKS[name].label in failure and "Check" in failure


@each_sink
def test_the_check_tells_a_working_server_from_a_dead_one_and_publishes_nothing(
    name, working, dead, tmp_path
):
    def verdicts(destination):
        findings = check_sinks(small_pack(tmp_path, **destination.settings))
        return [finding.verdict for subject, finding in findings if subject == (SINKS[name].subject or name)]

    assert verdicts(working) + verdicts(dead) == (["ok", "FAIL"] if working.is_server else [])
    assert not working.messages() and not (working.times_s and working.times_s())


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"exampel": {}}, r'\[publish.sinks.exampel\].*Did you mean "example"'),
        ({"example": {"path": "a", "paht": "b"}}, r"\[publish.sinks.example\], paht: unknown key"),
        ({"mqtt": {}}, "no sink reads this table"),
    ],
)
def test_a_mistake_in_a_sinks_table_is_named(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        Delivery(small_pack(tmp_path, publish__sinks=tables))


def test_an_interrupted_replay_ends_though_a_sink_swallows_its_cancellation(tmp_path, monkeypatch):
    running = threading.Event()

    async def stubborn(_):
        running.set()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.sleep(30)
        raise AssertionError("it was not cancelled again")

    monkeypatch.setattr(ExampleSink, "run", stubborn)
    pack = small_pack(tmp_path, publish__sinks={"example": {"path": "unused"}})
    with pytest.raises(KeyboardInterrupt), Delivery(pack) as delivery:
        running.wait()
        raise KeyboardInterrupt

    assert [task.cancelled() for task in delivery._group.tasks] == [True]


def imports_within(path):
    files = sorted(path.rglob("*.py")) if path.is_dir() else [path]
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_sinks_do_not_import_the_service():
    imported = set(imports_within(Path(sinks.__file__).parent))

    assert "stream.sinks.base.Sink" in imported
    assert [name for name in imported if name.startswith("stream.service")] == []


def test_the_service_the_checks_and_a_replays_delivery_import_no_particular_sink():
    service = Path(sinks.__file__).parents[1] / "service"
    imported = {*imports_within(service), *imports_within(Path(deliver.__file__))}

    assert "stream.sinks.group.SinkGroup" in imported
    assert [name for name in imported if name.startswith(tuple(f"stream.sinks.{n}" for n in SINKS))] == []
