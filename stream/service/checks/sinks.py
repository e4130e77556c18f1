"""Whether each sink's destination lets the service in. No data is published."""

import asyncio
from collections.abc import Iterator

from stream.config.pack import Pack
from stream.service.checks.finding import Finding
from stream.sinks.base import Context, CorrectedClock, ExactClock, SendError
from stream.sinks.registry import SINKS, create_sink, enabled_sinks
from stream.worker import new_event_loop


def check_sinks(pack: Pack, clock: CorrectedClock | None = None) -> Iterator[tuple[str, Finding]]:
    """Yield each finding with its subject. `clock` is told the time of any server that gives it."""
    context = Context(pack, live=False, paced=True, clock=clock or ExactClock())
    enabled = enabled_sinks(context)
    for name, entry in SINKS.items():
        subject = entry.subject or name
        if name not in enabled:
            if entry.hint:
                yield subject, Finding("skip", "None is set.", entry.hint)
            continue
        try:
            with asyncio.Runner(loop_factory=new_event_loop) as runner:
                sentence = runner.run(create_sink(name, context).check())
        except SendError as error:
            yield subject, Finding("FAIL", str(error))
        else:
            if sentence:
                yield subject, Finding("ok", sentence)
