"""The laps that a race is made of: flying ones, at the day's race pace."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from replay.plan.stints import Stint, odd_ticks

SECTION_S = 60.0  # about a lap; stints without laps are cut into sections of this length
LEAST_FLYING_SHARE = 0.5  # of the driving; if the laps cover less, the detector has missed some
GENTLEST_C_RATE = 0.3  # at this mean load a pack would last over three hours, which is no race
SLOWEST_M_S = 4.0
QUICK_QUANTILE = 0.75  # of the laps: the day's race pace
# A lap is slow below these shares of that pace. Sections hold different corners, so they scatter more.
LAP_SPEED_SHARE = 0.85
SECTION_SPEED_SHARE = 0.75
POWER_SHARE = 0.5  # where there is no speed
# A lap was driven under a cap if its power stays this near to its peak for this share of the time.
PLATEAU_WIDTH = 0.04
PLATEAU_SHARE = 0.06
SAME_CAP_SHARE = 0.85  # a limit on current gives less power as the pack empties
PEAK_S = 0.5  # the rules judge the power over this long
GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class Selection:
    laps: list[Stint]  # in the order driven
    flying: bool  # they are the detector's laps, and not sections
    gentle_s: float  # left out, as no racing at all
    slow_s: float  # left out, as well below the day's pace
    capped_s: float  # left out, as driven under a lower cap
    peak_w: float  # the highest cap that these laps can speak for

    @property
    def duration_s(self) -> float:
        return _total_s(self.laps)

    def mixed(self) -> list[Stint]:
        """In an order in which any few laps are a fair sample of the day."""
        return [self.laps[k] for k in np.argsort(np.arange(len(self.laps)) * GOLDEN_RATIO % 1.0)]


def select_laps(stints: Sequence[Stint], full_wh: float, needed_s: float) -> Selection:
    """`full_wh` is the pack's nominal energy. All stints have a speed, or none has."""
    laps = [lap for stint in stints for lap in _flying_laps(stint)]
    flying = _total_s(laps) >= max(needed_s, LEAST_FLYING_SHARE * _total_s(stints))
    if not flying:
        laps = [section for stint in stints for section in _sections(stint)]
    racing = [lap for lap in laps if _is_racing(lap, full_wh)]
    uncapped, peak_w = _under_highest_cap(racing, needed_s)
    quick = _at_race_pace(uncapped, flying)
    return Selection(
        laps=quick,
        flying=flying,
        gentle_s=_total_s(laps) - _total_s(racing),
        slow_s=_total_s(uncapped) - _total_s(quick),
        capped_s=_total_s(racing) - _total_s(uncapped),
        peak_w=min(peak_w, max(map(_peak_w, quick), default=0.0)),
    )


def _is_racing(lap: Stint, full_wh: float) -> bool:
    """A charge, a car on stands and a walk round the paddock are not."""
    return lap.power_w.mean() >= GENTLEST_C_RATE * full_wh and not lap.speed_m_s.mean() < SLOWEST_M_S


def _total_s(laps: Sequence[Stint]) -> float:
    return sum(lap.duration_s for lap in laps)


def _flying_laps(stint: Stint) -> list[Stint]:
    """Only whole ones: a stint may end within a lap, where the current failed."""
    crossings = np.flatnonzero(np.diff(stint.lap)) + 1
    return [stint[start:stop] for start, stop in pairwise(crossings) if stint.lap[start] > 0]


def _sections(stint: Stint) -> list[Stint]:
    """Cut where the power is least, so that no straight is cut in two."""
    count = max(round(stint.duration_s / SECTION_S), 1)
    power_w = uniform_filter1d(stint.power_w, stint.ticks_in(1.0))
    reach = len(stint) // (8 * count)
    middles = [k * len(stint) // count for k in range(1, count)]
    cuts = [middle - reach + int(power_w[middle - reach : middle + reach + 1].argmin()) for middle in middles]
    return [stint[start:stop] for start, stop in pairwise([0, *cuts, len(stint)])]


def _peak_w(lap: Stint) -> float:
    return float(median_filter(lap.power_w, odd_ticks(PEAK_S, lap.dt_s)).max())


def _cap_w(lap: Stint) -> float:
    """Infinite if the lap shows none."""
    peak_w = _peak_w(lap)
    return peak_w if np.mean(lap.power_w > (1.0 - PLATEAU_WIDTH) * peak_w) >= PLATEAU_SHARE else np.inf


def _under_highest_cap(laps: list[Stint], needed_s: float) -> tuple[list[Stint], float]:
    """A lap can be slowed to a lower cap, but says nothing of a higher one.

    Return the laps of the highest cap under which enough was driven, and that cap.
    """
    caps_w = [_cap_w(lap) for lap in laps]
    for level_w in sorted(map(_peak_w, laps), reverse=True):
        kept = [lap for lap, cap_w in zip(laps, caps_w, strict=True) if cap_w >= SAME_CAP_SHARE * level_w]
        if _total_s(kept) >= needed_s:
            return kept, level_w
    return laps, np.inf


def _at_race_pace(laps: list[Stint], flying: bool) -> list[Stint]:
    if not laps:
        return []
    if laps[0].has_speed:
        paces = np.array([lap.speed_m_s.mean() for lap in laps])
        share = LAP_SPEED_SHARE if flying else SECTION_SPEED_SHARE
    else:
        paces = np.array([lap.power_w.mean() for lap in laps])
        share = POWER_SHARE
    least = share * np.quantile(paces, QUICK_QUANTILE)
    return [lap for lap, pace in zip(laps, paces, strict=True) if pace >= least]
