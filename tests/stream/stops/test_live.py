"""The stops in the car's service, down to a real broker."""

from benchmarks.rig.accelerated import Computer, Drive
from tests.stream.stops.car import DRIVE, FATAL, IDLE, frames_of, script
from tests.support.servers import wait_for

SHUTDOWN = script(12, load=(1, 7), state={0: DRIVE, 7: FATAL}, broken={6: 2})


def test_the_story_reaches_mqtt_as_a_replay_tells_it_and_a_restart_raises_the_fault_anew(
    car, tmp_path, mosquitto
):
    pack = car.pack(state_dir=str(tmp_path), mqtt={"url": mosquitto.url})
    computer = Computer(pause_s=0.002)
    with mosquitto.subscribe() as inbox:
        first = Drive(pack, computer).run(
            [frames_of(SHUTDOWN)], lambda drive: drive.bus.ended and drive.status.get("mqtt") == "connected"
        )
        (told,) = wait_for(lambda: [event for event in inbox.on("events") if event["kind"] == "stop"])
    assert told["label"] == "fault: BSPD"
    assert told["message"] == car.run(SHUTDOWN).of("stop")[0].message
    assert [event.label for event in first.events_of("contactor")] == ["closed", "open"]

    computer.uptime_s += 20
    rebooted = script(4, load=(0, 0), state={0: IDLE}, broken={0: 2})
    second = Drive(car.pack(state_dir=str(tmp_path)), computer).run([frames_of(rebooted)])
    assert second.runs == first.runs
    assert [event.severity for event in second.events_of("stop")] == ["cleared"]
    assert [event.severity for event in second.events_of("car_fault")][-1] == "warning"
