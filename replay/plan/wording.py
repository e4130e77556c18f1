"""A plan in sentences: the verdict, what to be careful of, and what was assumed."""

from collections.abc import Iterator
from math import floor, isfinite

import numpy as np

from replay.plan.basis import Basis
from replay.plan.demand import Setting
from replay.plan.driving import Distance
from replay.plan.outcome import Outcome
from replay.plan.reading import TestDay
from replay.plan.stints import driving_spans
from replay.plan.sweep import Plan
from stream.formatting import plus_minus
from stream.health.wording import energy_text
from stream.learning.naming import cells_named, counted, upper_first
from stream.run_time import format_run_time

UNMEASURED_CAPACITY_STD = 0.05  # the estimator's prior is twice this
UNSTEADY_PACE_STD = 0.08
NEARLY_FULL_SOC = 0.95
SLOW_KMH = 35.0  # well below any endurance's mean speed
FAST_KMH = 70.0  # and well above
FAR_BELOW_SHARE = 0.5  # of the logged peak: a cap this low changes how a car is driven
SOURCES = {
    "pace": "the drivers' pace",
    "car": "what the cap saves",
    "distance": "the length of the logged laps",
    "capacity": "the pack's capacity",
    "charge": "the charge and balance at the start",
    "cell_model": "the cell file",
    "cut_off": "the sag at cut-off",
}
_SPEED_SOURCES = {
    Distance.DOUBTFUL_SPEED: "by a speed that is in doubt",
    Distance.GIVEN_SPEED: "as given",
    Distance.LAP_LENGTH: "from [race] lap_km and the lap times",
    Distance.RACE_DURATION: "from [race] duration_s",
    Distance.USUAL_SPEED: "which is a guess",
}


def kw_text(power_w: float) -> str:
    return f"{float(f'{power_w / 1000:.3g}'):g} kW"


def chance_text(chance: float) -> str:
    """Rounded down, and never certain."""
    if chance < 0.01:
        return "under 1%"
    return "over 99%" if chance > 0.99 else f"{floor(100 * chance + 1e-9)}%"


def regeneration_text(setting: Setting, basis: Basis) -> str:
    if setting.added_regeneration:
        return f"regeneration of {kw_text(setting.regeneration_w)} added"
    if not setting.regeneration_w:
        return "no regeneration"
    logged = setting.regeneration_w == basis.driving.regeneration_w
    return f"regeneration {'as logged, ' if logged else ''}up to {kw_text(setting.regeneration_w)}"


def time_lost_s(plan: Plan, outcome: Outcome) -> float:
    """Against the highest cap. NaN without a model of the car."""
    return outcome.driving_s - plan.as_driven.driving_s if plan.basis.driving.car else np.nan


def verdict(plan: Plan) -> Iterator[str]:
    basis = plan.basis
    race = f"{basis.distance_m / 1000:.4g} km"
    best = plan.closest
    cap = kw_text(best.setting.cap_w)
    without_heat = "" if basis.heating else ", leaving heat aside"
    if plan.recommended:
        yield (
            f"Set the power cap to {cap}, with {regeneration_text(best.setting, basis)}. "
            f"The chance of finishing {race} is then {chance_text(best.chance)}{without_heat}."
        )
        yield _at_the_flag(plan, best)
    else:
        yield (
            f"No cap gives a {basis.request.confidence:.0%} chance of finishing {race}. "
            f"The best found is {chance_text(best.chance)}, at {cap}, where {_ending(basis, best)}."
        )
        yield _remedy(basis, best)
    if basis.driving.car is None:
        yield (
            f"Each cap's figures are only a bound, because {basis.driving.speed_problem}. The power is just "
            "clipped, while a capped car also stays longer on the throttle. So it takes at least the energy "
            "shown, and the time lost is unknown. The chance allows for that."
        )
    if best is not plan.as_driven or not plan.recommended:
        driven = plan.as_driven
        yield (
            f"As driven, at up to {kw_text(driven.setting.cap_w)}, {_ending(basis, driven)}: "
            f"a chance of {chance_text(driven.chance)}."
        )
    else:
        yield f"Driven on like this, {_ending(basis, best)}."
    if plan.caps_beyond_kw or (plan.recommended is plan.as_driven and not _reaches_the_rule(basis)):
        yield _no_higher_cap(plan)


def _remedy(basis: Basis, best: Outcome) -> str:
    gentler = "or log laps with slower corners and more coasting, and plan from those."
    if best.chance_too_hot > best.chance_of_cut_off:
        return f"Heat is the risk. Cool the pack more or start it colder, {gentler}"
    if basis.driving.car is None:
        return "A lower cap may finish, but clipping cannot tell. Laps with a sound speed would."
    if best.chance > 0.5:
        largest = SOURCES[max(best.spread, key=lambda name: best.spread[name])]
        return (
            f"The car would probably finish. The largest doubt is {largest}. Or ask for a lower --confidence."
        )
    first = "Start with more charge" if basis.start_soc < NEARLY_FULL_SOC else "Check the distance"
    return f"The pack holds too little. {first}, {gentler}"


def _reaches_the_rule(basis: Basis) -> bool:
    return basis.top_w >= 0.95 * basis.bounds.power_w


def _no_higher_cap(plan: Plan) -> str:
    top = kw_text(plan.as_driven.setting.cap_w)
    if plan.basis.top_w == plan.basis.bounds.power_w:
        return f"A cap above {top} breaks [limits] power_kw, and is not shown."
    return (
        f"The laps reach only {top}, so they cannot tell what a higher cap or harder driving would do. "
        "To find out, log three minutes of it."
    )


def _at_the_flag(plan: Plan, outcome: Outcome) -> str:
    basis = plan.basis
    full_kwh = basis.full_wh / 1000
    bound = basis.driving.car is None and outcome is not plan.as_driven
    sentence = (
        f"The race takes {'at least ' * bound}{energy_text(outcome.energy_kwh, full_kwh=full_kwh)} and "
        "leaves "
        f"{'at most ' * bound}{energy_text(outcome.margin_kwh, outcome.margin_std_kwh, full_kwh)}."
    )
    if isfinite(outcome.hottest_c):
        sentence += f" The hottest cell reaches {plus_minus(outcome.hottest_c, outcome.hottest_std_c, 0)} °C."
    if (lost_s := time_lost_s(plan, outcome)) >= 0.5:
        lap_m = basis.driving.lap_m
        each = f", or {lost_s * lap_m / basis.distance_m:.1f} s a lap" if lap_m else ""
        sentence += f" The cap costs {lost_s:.0f} s{each}."
    if outcome.chance_too_hot > max(outcome.chance_of_cut_off, 0.01):
        capped = outcome is not plan.as_driven
        sentence += " Heat sets this cap, and not energy." if capped else " Heat is the larger risk."
    return sentence


def _ending(basis: Basis, outcome: Outcome) -> str:
    """What ends the most likely race, as a clause."""
    km = plus_minus(outcome.cut_off_m / 1000, outcome.cut_off_std_m / 1000, 1)
    who = "the pack" if basis.day.layout.representative else "the first cell"
    cut_off = f"{who} reaches cut-off after {km} km"
    if isfinite(outcome.too_hot_m):
        limit_c = basis.bounds.temperature_c
        return (
            f"the hottest cell passes {limit_c:g} °C after {outcome.too_hot_m / 1000:.1f} km, and {cut_off}"
        )
    if outcome.chance_too_hot > 1.0 - basis.request.confidence:
        return (
            f"{cut_off}, and the hottest reaches {plus_minus(outcome.hottest_c, outcome.hottest_std_c, 0)} °C"
        )
    return cut_off


def alternatives(plan: Plan) -> Iterator[str]:
    """What other regeneration, and a mended pack, would allow."""
    basis = plan.basis
    for sweep, highest in zip(plan.sweeps, plan.highest, strict=True):
        setting = sweep[0].setting
        if setting.regeneration_w != plan.closest.setting.regeneration_w:
            guess = " None was logged, so this assumes that the motors do half of the braking."
            yield (
                f"With {regeneration_text(setting, basis)}, {_allows(plan, highest)}."
                f"{guess * setting.added_regeneration}"
            )
    layout = basis.day.pack.settings.layout
    for mending in plan.mendings:
        work = "balancing the pack"
        if mending.replaced_cells:
            work = f"mending {cells_named(mending.replaced_cells, layout)}, and then balancing,"
        yield (
            f"{upper_first(work)} would add "
            f"{energy_text(mending.gain_kwh, full_kwh=basis.full_wh / 1000)}, or "
            f"{mending.gain_m / 1000:.1f} km. Then {_allows(plan, mending.recommended)}."
        )
    if plan.mendings and plan.closest.spread["capacity"] > UNMEASURED_CAPACITY_STD:
        yield (
            "These runs hardly tell a small cell from one that is out of balance, so balancing may gain far "
            "less. A few seconds' log of the parked car after a full charge, and again at about 30%, "
            "would tell."
        )
    if basis.day.layout.representative:
        yield "What mending would gain is unknown, because the car does not send its cells' voltages."
    elif not plan.mendings:
        yield "As far as these runs show, neither balancing nor replacing a cell would gain 1%."


def _allows(plan: Plan, outcome: Outcome | None) -> str:
    if outcome is None:
        return f"no cap reaches {plan.basis.request.confidence:.0%}"
    return f"the cap could be {kw_text(outcome.setting.cap_w)}"


def cautions(plan: Plan) -> Iterator[str]:
    """What makes this plan less sure than it could be, each with its remedy."""
    basis = plan.basis
    driving = basis.driving
    spread = plan.closest.spread
    if spread["capacity"] > UNMEASURED_CAPACITY_STD:
        capacity_ah = float(np.median(basis.day.learned.capacity_ah))
        yield (
            f"The capacity, {plus_minus(capacity_ah, spread['capacity'] * capacity_ah, 1)} Ah, is not well "
            "measured, and leans on the pack file. Measuring it takes a cell file that fits, and a log that "
            "uses half of the charge between two rests or the --state-dir of your season."
        )
    if basis.mismatch_soc > 0.01:
        yield (
            f'The cell file "{basis.day.pack.cell.name}" does not fit these cells, which widens every '
            "interval. "
            "`packlens fit LOG... --pack PACK --out cell.toml` makes one that does."
        )
    if basis.heating is None:
        yield "No temperature was logged, so heat could still end the race. Name [signals] temperature."
    if basis.day.layout.representative == "pack voltage":
        yield (
            "Only the pack's voltage is known. The chance allows for a weakest cell a few points below "
            "the rest."
        )
    if driving.distance is Distance.SPEED and driving.mean_speed_kmh < SLOW_KMH:
        yield (
            f"These laps average only {driving.mean_speed_kmh:.0f} km/h. A race at full pace takes more "
            "energy: "
            "plan again from laps driven as in the race."
        )
    if driving.distance is Distance.SPEED and driving.mean_speed_kmh > FAST_KMH:
        yield (
            f"These laps average {driving.mean_speed_kmh:.0f} km/h, which is more than an endurance course "
            "allows. Check the speed's unit, and that the race's track is like this one."
        )
    if driving.distance is Distance.USUAL_SPEED:
        yield (
            f"The logs give no distance, so the car is taken to average {driving.mean_speed_kmh:.0f} km/h. "
            "Give the laps' real mean speed with --mean-speed-kmh, or name [signals] speed."
        )
    if driving.pace_std > UNSTEADY_PACE_STD:
        yield (
            "The laps differ widely, so the race's energy without a cap is unsure by "
            f"{2 * driving.pace_std:.0%}. "
            "More laps at a steady race pace would narrow that."
        )
    if plan.recommended and plan.recommended.setting.cap_w < FAR_BELOW_SHARE * basis.top_w:
        yield (
            "This cap is far below what was driven. If there is time, drive laps under it and plan from "
            "those."
        )


def faults(day: TestDay) -> Iterator[str]:
    """The sensor faults, each once. Those of the runs that drew most come first."""
    runs_with: dict[str, list[str]] = {}
    for run in sorted(day.runs, key=lambda run: -np.abs(run.current_a[run.sound]).sum()):
        for fault in run.faults:
            runs_with.setdefault(fault, []).append(run.name)
    for fault, (first, *others) in runs_with.items():
        yield f"{first}{f' and {len(others)} more' if others else ''}: {fault}"


def assumptions(plan: Plan) -> Iterator[str]:
    basis = plan.basis
    request = basis.request
    driving = basis.driving
    selection = driving.selection
    default = " (a full charge; --start-soc changes it)" if request.start_soc is None else ""
    start = f"The race starts at {basis.start_soc:.0%} SOC{default}"
    if basis.heating is None:
        yield f"{start}, and the cells stay at {basis.ambient_c:.0f} °C."
    else:
        default = " (as in the logs; --ambient-c changes it)" if request.ambient_c is None else ""
        yield f"{start}, with the pack and the air at {basis.ambient_c:.0f} °C{default}."
    hot = f" or {basis.bounds.temperature_c:g} °C" if basis.heating else ""
    stop = f"a driver change of {basis.stop_s:.0f} s at half distance" if basis.stop_s else "no driver change"
    yield f"It ends if a cell reaches {basis.bounds.min_v:g} V{hot}, as in [limits]. It has {stop}."

    what = f"{counted(len(selection.laps), 'flying lap')}" if selection.flying else "driving"
    length = f", {driving.logged_m / 1000:.1f} km" if driving.distance is Distance.SPEED else ""
    source = f", {_SPEED_SOURCES[driving.distance]}" if driving.distance in _SPEED_SOURCES else ""
    yield (
        f"Its track and pace are those of the logged {what} ({format_run_time(selection.duration_s)}{length}"
        f"{_first_soc(basis)}), at {kw_text(float(driving.course.power_w.mean()))} and "
        f"{driving.mean_speed_kmh:.0f} km/h on average{source}."
    )
    reasons = {
        "charging or too gentle": selection.gentle_s,
        "well below the day's pace": selection.slow_s,
        "under a lower cap": selection.capped_s,
    }
    if left_out := [f"{format_run_time(span_s)} {why}" for why, span_s in reasons.items() if span_s]:
        yield f"Left out: {'; '.join(left_out)}."
    if driving.car:
        yield (
            f"The car fits a point mass of {driving.car.mass_kg:.3g} kg. Under a cap, the driver keeps "
            "the corner "
            "speeds and stays on the throttle for longer. The cap is on the battery's power."
        )
    if not driving.regeneration_w:
        yield (
            "The logs show no regeneration. If the current sensor cannot read any, the plan is too cautious."
        )
    yield (
        f"The pack is as learned from {counted(basis.day.runs_learned_from, 'run')}, with the cell file "
        f'"{basis.day.pack.cell.name}". A ± is two standard deviations.'
    )


def _first_soc(basis: Basis) -> str:
    """The SOC at which the first drive began, so that the same start can be asked for."""
    for run in basis.day.runs:
        for ticks in driving_spans(run, basis.circuit.capacity_ah, basis.bounds.dt_s):
            if isfinite(run.pack_soc[ticks.start]):
                return f", from {run.pack_soc[ticks.start]:.0%} SOC"
    return ""
