"""What a fit to logs says about the logs that it left out, and about what it kept from the starting file."""

from collections.abc import Iterator, Mapping, Sequence

from replay.calibrate.from_logs.learn import Learned
from replay.calibrate.from_logs.shown import Shown
from stream.config.pack import Pack
from stream.formatting import plus_minus

MAX_NAMES = 6
WHOLE_RANGE_SOC = 0.03  # logs that come this near full or empty have shown that end
LONG_RELAXATION_S = 600.0  # shorter logs do not show the slowest branches
OTHER_TABLES = ("impedance", "shell", "electrochemistry")
LONG_LOG = "a whole endurance or a whole charge"
RESTS_USED = "The rests in the logs that were left out still gave the curve's shape."
KEPT_START = "Everything is the starting file's: a fit to the car's logs was worse on held-back readings."


def _listed(names: Sequence[str]) -> str:
    if len(names) > MAX_NAMES:
        names = [*names[: MAX_NAMES - 1], f"{len(names) - MAX_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def left_out_notes(left_out: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"Left out {_listed(names)}: {reason}." for reason, names in left_out.items() if names]


def nothing_to_learn(left_out: Mapping[str, Sequence[str]]) -> str:
    remedy = (
        "No log shows the cells under load with a sound current sensor, so nothing was written. "
        f"A minute of driving would give the resistance, and {LONG_LOG} the capacity and the OCV."
    )
    return "\n".join([*left_out_notes(left_out), remedy])


def assumptions(learned: Learned, shown: Shown, pack: Pack) -> list[str]:
    """What is still the starting file's, and which log would measure it."""
    return [*_capacity_and_curve(learned, shown, pack), *_resistance(shown, pack), *_the_rest(shown, pack)]


def _capacity_and_curve(learned: Learned, shown: Shown, pack: Pack) -> Iterator[str]:
    start = pack.cell.name
    parallel = pack.settings.parallel
    source = f"the pack file's {pack.size * pack.cell.capacity_ah / parallel:.4g} Ah"
    if learned.placement is None and shown.spread_soc:
        low, high = shown.spread_soc
        yield (
            f"The SOCs {low:.0%} and {high:.0%}, and the OCV curve beyond them, are {start}'s. "
            f"The capacity is {source}. A log of {LONG_LOG} would measure them."
        )
        return
    if learned.placement is None:
        yield (
            f"The OCV curve is {start}'s, and the capacity is {source}: no log moves enough charge to "
            f"measure them. A log of {LONG_LOG} would."
        )
        return
    if not learned.capacity_fitted:
        capacity_ah = learned.placement.capacity_ah / parallel
        rough = plus_minus(
            capacity_ah, learned.placement.capacity_std * capacity_ah, 2 if capacity_ah < 20 else 0
        )
        yield (
            f"The capacity is {source}. The logs agree with it, but narrow it only to {rough} Ah. "
            "A log from full to the cut-off, at a gentle load or with a rest at its end, would measure it."
        )
    low, high = shown.soc_range
    unseen = [f"below {low:.0%}"] * (low > WHOLE_RANGE_SOC) + [f"above {high:.0%}"] * (
        high < 1 - WHOLE_RANGE_SOC
    )
    if unseen:
        yield f"The OCV curve {' and '.join(unseen)} SOC has {start}'s shape: no log goes there."


def _resistance(shown: Shown, pack: Pack) -> Iterator[str]:
    start = pack.cell.name
    if shown.range_c is None:
        assumed_c = pack.settings.sensors.assumed_temperature_c
        yield (
            f"The logs hold no temperature, so the cells were taken to be at {assumed_c:g} °C. "
            f"The resistance's change with temperature is {start}'s."
        )
    else:
        coldest_c, warmest_c = shown.range_c
        seen = f"{coldest_c:g} to {warmest_c:g}" if warmest_c > coldest_c else f"{coldest_c:g}"
        yield f"The resistance's change with temperature is {start}'s, beyond the logs' {seen} °C."
    if not shown.driven:
        yield (
            f"The resistance's change with the load is {start}'s, as only steady loads were fitted. "
            "The stated error is wider for it. A log of driving would measure it."
        )
    if shown.longest_s < LONG_RELAXATION_S:
        yield f"Relaxation beyond {shown.longest_s:.0f} s is scaled from {start}'s: no log lasts longer."


def _the_rest(shown: Shown, pack: Pack) -> Iterator[str]:
    start = pack.cell
    kept = ["shape of the hysteresis", "coulombic efficiency", "charging voltage"]
    kept += ["cut-off"] * (shown.cut_off_v is None)
    kept += ["ratings"] * any(value for _, value in start.ratings)
    yield f"The {_listed(kept)} are {start.name}'s. Check the limits against your cell's data sheet."
    if shown.representative:
        yield f"The car sends only its {shown.representative}, so that is the cell that was fitted."
