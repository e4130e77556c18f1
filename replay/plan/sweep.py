"""The settings that are tried, the highest cap that finishes, and what mending the pack would allow."""

from dataclasses import dataclass
from math import floor, log10

import numpy as np

from replay.plan.basis import Basis
from replay.plan.cells import balanced, replaced
from replay.plan.demand import Setting
from replay.plan.outcome import Outcome, Simulator
from stream.estimators.learned import Learned

FEWEST_CAPS = 5  # in round steps up to the highest
SAFE_CHANCE = 0.99
RESOLUTION = 0.02  # a cap is a round figure, in steps of at most this share of it
LOWEST_CAP_SHARE = 0.3  # of the logged mean power; below that the car is no longer racing
LOWEST_CLIPPED_SHARE = 0.5  # the same where the power is only clipped, which says little of a lower cap
ADDED_REGENERATION_SHARE = 0.25  # of the logged peak, for a car that logged none
LESS_REGENERATION_GAIN = 1.05  # less regeneration is advised only if it allows this much more power
# A cell that was found at fault and differs by less than these needs only balancing.
LEAST_CAPACITY_SHORTFALL = 0.03
LEAST_RESISTANCE_EXCESS = 0.15
LEAST_MENDING_GAIN = 0.01  # of the distance to cut-off; less is within the noise of what was learned


@dataclass(frozen=True)
class Mending:
    replaced_cells: list[int]  # they count from 1; empty where the pack is only balanced
    gain_kwh: float  # until cut-off, at the recommended setting, or else as driven
    gain_m: float
    recommended: Outcome | None


@dataclass(frozen=True)
class Plan:
    basis: Basis
    as_driven: Outcome  # at the highest cap, with the logged regeneration
    recommended: Outcome | None
    closest: Outcome  # the recommended one, or else the best that was found
    sweeps: list[list[Outcome]]  # one for each regeneration limit, the logged one first; highest cap first
    highest: list[Outcome | None]  # for each of those: the highest cap that finishes
    mendings: list[Mending]
    caps_beyond_kw: list[float]  # asked for, and above the highest cap


def make_plan(basis: Basis) -> Plan:
    simulator = Simulator(basis, basis.day.learned)
    confidence = basis.request.confidence
    caps_w = _round_caps_w(basis)
    settings = _regeneration_settings(basis)
    highest = [_highest_that_finishes(simulator, setting, caps_w, confidence) for setting in settings]
    recommended = highest[0]
    for other in highest[1:]:  # heat can make less regeneration the better choice
        least_w = LESS_REGENERATION_GAIN * recommended.setting.cap_w if recommended else 0.0
        if other and not other.setting.added_regeneration and other.setting.cap_w >= least_w:
            recommended = other

    asked_w = [1000.0 * cap_kw for cap_kw in basis.request.caps_kw]
    shown_w = {
        *_worth_showing(simulator, settings[0], caps_w),
        *(cap_w for cap_w in asked_w if cap_w <= basis.top_w),
    }
    shown_w |= {recommended.setting.cap_w} if recommended else set()
    sweeps = [
        [simulator.outcome(setting._replace(cap_w=cap_w)) for cap_w in sorted(shown_w, reverse=True)]
        for setting in settings
    ]
    closest = recommended or max(sweeps[0], key=lambda outcome: (round(outcome.chance, 2), _reach_m(outcome)))
    return Plan(
        basis=basis,
        as_driven=sweeps[0][0],
        recommended=recommended,
        closest=closest,
        sweeps=sweeps,
        highest=highest,
        mendings=_mendings(basis, recommended or sweeps[0][0], caps_w),
        caps_beyond_kw=[cap_w / 1000.0 for cap_w in asked_w if cap_w > basis.top_w],
    )


def _worth_showing(simulator: Simulator, setting: Setting, caps_w: list[float]) -> list[float]:
    """Down to the second that all but surely finishes. The lowest is shown only if none does."""
    safe = [
        cap_w for cap_w in caps_w if simulator.outcome(setting._replace(cap_w=cap_w)).chance > SAFE_CHANCE
    ]
    lowest_w = max(safe[:2][-1], caps_w[:-1][-1]) if safe and len(caps_w) > 1 else 0.0
    return [cap_w for cap_w in caps_w if cap_w >= lowest_w]


def _reach_m(outcome: Outcome) -> float:
    return float(np.fmin(outcome.cut_off_m, outcome.too_hot_m))


def _round_step(most: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is no larger."""
    decade = 10.0 ** floor(log10(most))
    return max(step * decade for step in (1, 2, 5) if step * decade <= most * (1 + 1e-9))


def _round_down(cap_w: float) -> float:
    step_w = _round_step(RESOLUTION * cap_w)
    return step_w * floor(cap_w / step_w + 1e-9)


def _round_caps_w(basis: Basis) -> list[float]:
    """Highest first."""
    top_w = _round_down(basis.top_w)
    share = LOWEST_CAP_SHARE if basis.driving.car else LOWEST_CLIPPED_SHARE
    lowest_w = min(_round_down(share * float(basis.driving.course.power_w.mean())), top_w)
    step_w = _round_step(top_w / FEWEST_CAPS)
    between_w = step_w * np.arange(1, top_w / step_w - 0.25)
    return sorted({top_w, lowest_w, *between_w[between_w > lowest_w + 0.25 * step_w].tolist()}, reverse=True)


def _regeneration_settings(basis: Basis) -> list[Setting]:
    """The logged regeneration first."""
    driving = basis.driving
    if logged_w := driving.regeneration_w:
        return [Setting(basis.top_w, limit_w) for limit_w in (logged_w, _round_step(0.5 * logged_w), 0.0)]
    settings = [Setting(basis.top_w, 0.0)]
    if driving.car is not None:
        settings.append(Setting(basis.top_w, _round_step(ADDED_REGENERATION_SHARE * basis.top_w), True))
    return settings


def _highest_that_finishes(
    simulator: Simulator, setting: Setting, caps_w: list[float], confidence: float
) -> Outcome | None:
    """Go down the round caps to the first that finishes, and then bisect the step above it."""
    too_high_w = None
    for cap_w in caps_w:
        best = simulator.outcome(setting._replace(cap_w=cap_w))
        if best.chance >= confidence:
            break
        too_high_w = cap_w
    else:
        return None
    while too_high_w is not None:
        low_w = best.setting.cap_w
        middle_w = max(
            _round_down(0.5 * (low_w + too_high_w)), _round_down(low_w + _round_step(RESOLUTION * low_w))
        )
        if not low_w < middle_w < too_high_w:
            break
        middle = simulator.outcome(setting._replace(cap_w=middle_w))
        if middle.chance >= confidence:
            best = middle
        else:
            too_high_w = middle_w
    return best


def _mendings(basis: Basis, unmended: Outcome, caps_w: list[float]) -> list[Mending]:
    """Balancing, and replacing the cells that were found at fault. Each is listed only if it gains."""
    learned = basis.day.learned
    count = len(learned.capacity_ah)
    if count == 1:
        return []
    weak = learned.capacity_ah < (1.0 - LEAST_CAPACITY_SHORTFALL) * np.median(learned.capacity_ah)
    weak |= learned.resistance_ohm > (1.0 + LEAST_RESISTANCE_EXCESS) * np.median(learned.resistance_ohm)
    named = [cell for cell in basis.day.named_cells if weak[cell - 1]]
    options: list[tuple[list[int], Learned]] = [([], balanced(learned))]
    if 0 < len(named) < count / 2:
        options.append((named, replaced(learned, np.isin(np.arange(1, count + 1), named))))
    mendings = []
    least_m = unmended.cut_off_m
    for cells, mended in options:
        simulator = Simulator(basis, mended)
        same = simulator.outcome(unmended.setting)
        if same.cut_off_m >= (1.0 + LEAST_MENDING_GAIN) * least_m:
            least_m = same.cut_off_m
            best = _highest_that_finishes(simulator, unmended.setting, caps_w, basis.request.confidence)
            gain_m = same.cut_off_m - unmended.cut_off_m
            mendings.append(Mending(cells, gain_m * unmended.energy_kwh / basis.distance_m, gain_m, best))
    return mendings
