"""All the checks in turn, and how they are printed."""

import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator
from contextlib import closing

from stream.bus.decoder import FrameDecoder
from stream.bus.frames import frames_from_messages
from stream.bus.receivers.base import Faults
from stream.config.pack import Pack
from stream.errors import InputError
from stream.names import printable
from stream.service.checks import listening
from stream.service.checks.clock import check_clock
from stream.service.checks.disk import check_disk
from stream.service.checks.finding import Finding
from stream.service.checks.link import check_link
from stream.service.checks.signals import Signals
from stream.service.checks.sinks import check_sinks
from stream.service.checks.traffic import check_traffic
from stream.service.clock import Clock, Timebase
from stream.service.warm_up import warm_up

LEAST_LISTEN_S = 2.0  # even if every signal has come, to judge the traffic
MARGIN = 16  # columns for the verdict and the subject


def check_up(pack: Pack, listen_s: float) -> bool:
    """Print every finding as it is made, and tell whether nothing failed. Bad settings raise InputError."""
    failures = 0
    for subject, finding in _findings(pack, listen_s):
        failures += finding.verdict == "FAIL"
        _print(f"{finding.verdict:4}  {subject}", finding.text)
        if finding.fix:
            _print("", f"Fix: {finding.fix}" if finding.verdict in ("warn", "FAIL") else finding.fix)
    print(f"\n{failures} failed." if failures else "\nNothing failed.")
    return not failures


def _print(heading: str, text: str) -> None:
    lines = [printable(text)]
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns - MARGIN, 30)
        lines = textwrap.wrap(lines[0], width, break_long_words=False, break_on_hyphens=False)
    print(heading.ljust(MARGIN) + f"\n{'':{MARGIN}}".join(lines), flush=True)


def _findings(pack: Pack, listen_s: float) -> Iterator[tuple[str, Finding]]:
    decoder = FrameDecoder(pack)
    yield from _about("pack", _check_pack(pack, decoder))
    signals = Signals(pack, decoder.layout)
    told_notes = len(decoder.notes)
    bus_works = True
    for finding in _check_bus(pack, decoder, signals, listen_s):
        bus_works &= finding.verdict != "FAIL"
        yield "bus", finding
    yield from (("bus", Finding("warn", note)) for note in decoder.notes[told_notes:])
    if bus_works and signals.any_arrived:
        yield from _about("signals", signals.findings())
    else:
        yield "signals", Finding("skip", "They can be checked once the bus is heard.")
    clock = Clock(Timebase())
    yield from check_sinks(pack, clock)
    yield from _about("disk", check_disk(pack))
    yield "clock", check_clock(clock)


def _about(subject: str, findings: Iterable[Finding]) -> Iterator[tuple[str, Finding]]:
    return ((subject, finding) for finding in findings)


def _check_pack(pack: Pack, decoder: FrameDecoder) -> Iterator[Finding]:
    settings = pack.settings
    print(f"Checking {printable(str(pack.path))}.\n", flush=True)
    warm_up(pack, decoder)
    cells = f"{settings.series}s{settings.parallel}p of {pack.cell.name}"
    yield Finding("ok", f'"{settings.name}" is {cells}, and the {settings.estimator} estimator is compiled.')
    yield from (Finding("warn", note) for note in decoder.notes)


def _check_bus(pack: Pack, decoder: FrameDecoder, signals: Signals, listen_s: float) -> Iterator[Finding]:
    bus = pack.settings.bus
    link = list(check_link(bus))
    yield from link
    if any(finding.verdict == "FAIL" for finding in link):
        return
    faults = Faults()
    shared = bus.interface in listening.SHARED_INTERFACES
    if not shared and listening.service_is_running(pack):
        if not pack.settings.recorder.enabled:
            yield Finding("skip", "The service holds the adapter.", "Stop it, or enable [recorder].")
            return
        yield Finding("ok", "The service holds the adapter, so this is what it records.")
        slices = listening.from_recording(pack)
    elif not shared and (holder := listening.device_holder(bus.channel)):
        fix = "Stop it. If it is the service, check with its --state-dir, or with sudo packlens-check."
        yield Finding("FAIL", f"Process {holder} has {bus.channel} open.", fix)
        return
    else:
        slices = listening.from_bus(pack, faults)

    messages = []
    try:
        with closing(slices):
            for count, heard in enumerate(slices):
                if count == 0:  # start timing only now, as opening the bus takes an unknown time
                    began_s = time.monotonic() - listening.SLICE_S
                messages += heard
                signals.add(decoder.decode(frames_from_messages(heard)))
                heard_s = time.monotonic() - began_s
                if heard_s >= listen_s or (heard_s >= LEAST_LISTEN_S and signals.complete):
                    break
    except InputError:
        raise
    except Exception as error:  # drivers raise errors of every kind
        yield Finding(
            "FAIL",
            f"{bus.channel} ({bus.interface}) cannot be read ({error.__cause__ or error}).",
            "Plug the adapter in, and check [bus] channel. A serial adapter needs the group dialout.",
        )
        return
    yield from check_traffic(frames_from_messages(messages), faults, heard_s, decoder.can_ids)
