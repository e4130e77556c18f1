"""The service as a whole process: its signals, and the interpreter set up for steady ticks."""

import asyncio
import gc
import signal
import sys
from types import FrameType

from stream.bus.live import import_can_without_mf4
from stream.config.pack import Pack
from stream.worker import new_event_loop

# How long the tick may wait for another thread to release the GIL.
# Every kernel releases the GIL, so Python's default of 5 ms could be spent many times in one tick.
SWITCH_INTERVAL_S = 0.0002


def serve(pack: Pack) -> None:
    """Run until SIGINT or SIGTERM."""
    import_can_without_mf4()
    from stream.service.service import Service

    service = Service(pack, terminal=sys.stdout)

    def stop(_number: int, _frame: FrameType | None) -> None:
        service.stop()

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, stop)
    steady_interpreter()
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(service.run())


def steady_interpreter() -> None:
    """Call this once the service has been made."""
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    gc.freeze()  # a full collection of the libraries' objects would take several ticks
