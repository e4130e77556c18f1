"""Each rest as states of charge: the pack's, and each cell's offset from it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.config.pack import Pack
from stream.learning.bleeding import BLEED_ERROR
from stream.learning.curve import HIGHEST_SOC, LOWEST_SOC, CellCurve
from stream.learning.evidence import Rests
from stream.learning.robust import median

READINGS_AVERAGED = 3.0  # the median of a rest's readings is about as good as the mean of this many
RELAXATION_S = 60.0  # a voltage that is still drifting has about this long to go at that rate
SAG_ERROR = 0.5  # of the overpotential that the cell file expects at a rest
CELL_SAG_SPREAD = 0.1  # of the overpotential, between the cells of one pack
KNOWN_HYSTERESIS = 0.7  # the share of it that the direction of the last load settles
LEAST_OFFSET_STD = 0.002  # of SOC: differences in temperature and hysteresis between cells
LARGEST_SOC_STD = 0.08  # of the pack at a rest: beyond, it is not known on which part of the curve it lies
LEAST_SHARE_READ = 0.6  # of the cells that are ever read: with fewer, their median is not the pack's
PLACEHOLDER_STEP_V = 0.1  # a BMS that has measured nothing sends one round value for all its cells
PLACEHOLDER_CELLS = 8  # fewer may agree by chance


@dataclass(frozen=True)
class Levels:
    """K rests, in the order of their runs."""

    run: Integers  # (K,) the index of its record
    rests: Rests
    soc: Array  # (K,) the median cell's
    soc_std: Array  # (K,) apart from the curve's error, and from the next two
    sag_soc: Array  # (K,) one standard deviation of the error that the cell file's relaxation may leave
    hysteresis_soc: Array  # (K,) likewise, for its hysteresis
    is_sure: Mask  # (K,) false where the curve is too flat, or the pack too far from rest, to give its SOC
    offset: Array  # (K, N) the cell's SOC less the median cell's
    offset_std: Array  # (K, N)
    soc_per_v: Array  # (K, N)

    def __len__(self) -> int:
        return len(self.run)

    def take(self, rows: Mask | Integers) -> Self:
        arrays = {name: values[rows] for name, values in vars(self).items() if name != "rests"}
        return type(self)(rests=self.rests.take(rows), **arrays)

    def only(self, counted: Mask) -> Self:
        """Make the offsets unknown where `counted`, (K, N), is false."""
        return replace(self, offset=np.where(counted, self.offset, np.nan))

    def on_curve(self) -> Self:
        """Leave out the rests, and the cells at a rest, that lie where the curve cannot be trusted."""
        inside = self.take(self.is_sure & (self.soc >= LOWEST_SOC) & (self.soc <= HIGHEST_SOC))
        cell_soc = inside.soc[:, None] + inside.offset
        return inside.only((cell_soc >= LOWEST_SOC) & (cell_soc <= HIGHEST_SOC))


def find_levels(rests: Rests, run: Integers, bled_later_ah: Array, pack: Pack, curve: CellCurve) -> Levels:
    """The offsets are as they would have been, had all the later balancing been done by then."""
    whole = _is_whole(rests.voltage_v)
    rests = rests.take(whole)
    noise_v = pack.settings.sensors.voltage_noise_v
    median_v = median(rests.voltage_v)
    rough_soc = curve.soc(median_v)
    sag_v = curve.sag_v(rests, rough_soc)
    hysteresis = curve.hysteresis(rests)
    gap_v = curve.hysteresis_v(rough_soc)
    shift_v = sag_v - hysteresis * gap_v - curve.warmth_v(rough_soc, rests.temperature_c)
    pack_v = median_v + shift_v
    cell_v = rests.voltage_v + shift_v[:, None]

    read = np.isfinite(cell_v).sum(axis=1)
    drift_noise = 2.0 * noise_v * np.sqrt(2.0 / read) / np.maximum(rests.drift_span_s, 1.0)
    to_go_v = RELAXATION_S * np.sqrt(np.maximum(rests.drift_v_per_s**2 - drift_noise**2, 0.0))
    unrelaxed_v = np.maximum(to_go_v, np.abs(sag_v))
    cell_std_v = np.hypot(noise_v / np.sqrt(READINGS_AVERAGED), CELL_SAG_SPREAD * unrelaxed_v)[:, None]
    cell_std = curve.soc_std(cell_v, cell_std_v)
    unknown_gap_v = gap_v * (1.0 - KNOWN_HYSTERESIS * np.abs(hysteresis))
    pack_std_v = np.sqrt(noise_v**2 / read + unknown_gap_v**2 + (unrelaxed_v - np.abs(sag_v)) ** 2)
    soc = curve.soc(pack_v)
    offset = curve.soc(cell_v) - soc[:, None]
    # An error that all cells share still changes their offsets where the curve bends, as at LFP's knees.
    shared_v = np.sqrt(pack_std_v**2 + (SAG_ERROR * sag_v) ** 2 + pack.cell.error.rest_v**2)
    moved = [
        curve.soc(cell_v + by_v[:, None]) - curve.soc(pack_v + by_v)[:, None]
        for by_v in (shared_v, -shared_v)
    ]
    bend_std = np.maximum(*(np.abs(other - offset) for other in moved))
    bled = bled_later_ah[whole] / curve.capacity_ah
    bled -= median(bled)[:, None]
    return Levels(
        run=run[whole],
        rests=rests,
        soc=soc,
        soc_std=curve.soc_std(pack_v, pack_std_v),
        sag_soc=curve.soc(pack_v + SAG_ERROR * sag_v) - soc,
        hysteresis_soc=curve.soc(pack_v + unknown_gap_v) - soc,
        is_sure=curve.soc_std(pack_v, shared_v) <= LARGEST_SOC_STD,
        offset=offset - bled,
        offset_std=np.sqrt(cell_std**2 + bend_std**2 + (BLEED_ERROR * bled) ** 2 + LEAST_OFFSET_STD**2),
        soc_per_v=cell_std / cell_std_v,
    )


def _is_whole(voltage_v: Array) -> Mask:
    """Whether each rest has measurements of most of the pack."""
    read = np.isfinite(voltage_v)
    count = read.sum(axis=1)
    round_v = np.round(median(voltage_v) / PLACEHOLDER_STEP_V) * PLACEHOLDER_STEP_V
    at_round = (np.abs(voltage_v - round_v[:, None]) < 1e-6).sum(axis=1)
    placeholder = (at_round == count) & (count >= PLACEHOLDER_CELLS)
    return (count >= max(LEAST_SHARE_READ * read.any(axis=0).sum(), 1)) & ~placeholder
