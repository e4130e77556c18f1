"""Loading or compiling every kernel before the first tick, so that no real tick waits for one."""

from dataclasses import replace

import numpy as np

from stream.blocks import Frames, Layout, Quantity, Readings
from stream.bus.decoder import FrameDecoder
from stream.config.pack import Pack
from stream.learning.curve import CellCurve
from stream.pipeline import Pipeline

TICKS = 25  # enough to reach the kernels that run only every second or two
REHEARSED_TICKS = 5  # enough to reach the large ones
SMALLEST = Layout(
    cells=2,
    quantities=frozenset({Quantity.CURRENT, Quantity.CELL_VOLTAGE, Quantity.TEMPERATURE}),
    sensor_names=("any",),
)
NOISE = 0.001  # V, A or K


class _RestingPack:
    """A decoder that finds plausible readings in every frame. Noise tells them from placeholders."""

    def __init__(self, pack: Pack, layout: Layout, current_a: float = 0.0) -> None:
        self.layout = layout
        self.can_ids = {0}
        self._random = np.random.default_rng(0)
        counts = {
            Quantity.CURRENT: 1,
            Quantity.CELL_VOLTAGE: layout.cells,
            Quantity.TEMPERATURE: len(layout.sensor_names),
        }
        sizes = list(counts.values())
        self._readings = Readings(
            np.zeros(sum(sizes), np.int32),
            np.repeat(np.array(list(counts), np.uint8), sizes),
            np.concatenate([np.arange(size, dtype=np.int32) for size in sizes]),
            np.repeat([current_a, np.median(pack.cell.ocv.voltage_v), 25.0], sizes),
        )

    def decode(self, _block: Frames) -> Readings:
        noise = self._random.normal(0.0, NOISE, len(self._readings.value))
        return replace(self._readings, value=self._readings.value + noise)


def warm_up(pack: Pack, decoder: FrameDecoder) -> None:
    """Run a few made-up ticks through a pipeline that is then thrown away."""
    decoder.load_kernel()
    curve = CellCurve(pack)  # its kernels serve the ledger's solution
    state = None
    # From nothing; after a gap; and after another, with a current that the voltages do not bear out.
    for current_a in (0.0, 0.0, curve.race_a):
        pipeline = Pipeline(pack, _RestingPack(pack, decoder.layout, current_a))
        if state:
            pipeline.resume(state, same_run=True)
        for tick in (*range(TICKS), TICKS + 3):
            list(pipeline.feed(_frame(tick * pack.dt_s)))
        state = pipeline.snapshot()


def rehearse(pack: Pack) -> None:
    """The same for two cells, which is little enough to run as Python. It needs no DBC."""
    pipeline = Pipeline(pack, _RestingPack(pack, SMALLEST))
    for tick in range(REHEARSED_TICKS):
        list(pipeline.feed(_frame(tick * pack.dt_s)))


def _frame(time_s: float) -> Frames:
    can_id = np.zeros(1, np.uint32)
    return Frames(np.array([time_s]), can_id, can_id > 0, np.array([8], np.uint8), np.zeros((1, 8), np.uint8))
