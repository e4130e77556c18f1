"""A long log and a full card, beside the peers and the earlier release."""

from pathlib import Path

from benchmarks.speed import peers
from benchmarks.speed.costs import HERE, Bench, measure, size_mb
from benchmarks.speed.logs import PACK_OPTIONS, write_card, write_long_log
from benchmarks.speed.scale import print_growth

MINUTES = 30
SESSIONS = 200
REPEATS = 3


def warm_up(bench: Bench) -> None:
    """Have the kernels, the DBC and the templates cached."""
    log = write_long_log(bench.scratch / "warm.log", 0.5)
    sessions = write_card(bench.scratch / "warm", 2)
    HERE.replay(sessions, PACK_OPTIONS, bench.scratch / "out").cost()
    for checkout in filter(None, [HERE, bench.earlier]):
        checkout.replay(log, PACK_OPTIONS, bench.scratch / "out").cost()


def long_log(bench: Bench) -> None:
    warm_up(bench)
    scratch = bench.scratch
    minutes = MINUTES * bench.size
    log = write_long_log(scratch / "long.log", minutes)
    pattern_log = write_long_log(scratch / "long.txt", minutes, candump=False)
    dbc = peers.write_battery_dbc(scratch / "battery.dbc")
    commands = {
        "python-can and cantools, only reading": peers.plain_loop(log, dbc),
        "asammdf, only reading MF4": peers.extraction(
            peers.write_long_mf4(scratch / "long.mf4", minutes), dbc
        ),
        "packlens, candump": HERE.replay(log, PACK_OPTIONS, scratch / "out"),
        "packlens, [log] pattern": HERE.replay(pattern_log, PACK_OPTIONS, scratch / "out"),
    }
    if bench.earlier:
        commands["the earlier release, candump"] = bench.earlier.replay(
            log, PACK_OPTIONS, scratch / "earlier"
        )
    costs = measure(commands, REPEATS)
    plain = next(iter(costs.values()))
    print(f"A log of {minutes:g} minutes, and each time over the first:")
    for name, cost in costs.items():
        print(f"  {name}: {cost}; {cost.wall_s / plain.wall_s:.3f}")


def card(bench: Bench) -> None:
    warm_up(bench)
    sessions = max(round(SESSIONS * bench.size), 20)
    whole = write_card(bench.scratch / "whole", sessions)
    tenth = write_card(bench.scratch / "tenth", sessions // 10)
    out = bench.scratch / "out"
    small = HERE.replay(tenth, PACK_OPTIONS, out).cost()
    command = HERE.replay(whole, PACK_OPTIONS, out)
    ours = command.cost()
    print(f"A card of {sessions} sessions, {size_mb(whole):.0f} MB:")
    print(f"  packlens: {ours}; {_written(out)}")
    print(f"  again, with nothing new: {command._replace(out=None).cost()}")
    if bench.earlier:
        # The first release exits with 2 after a session without voltages.
        theirs = bench.earlier.replay(whole, PACK_OPTIONS, out)._replace(must_succeed=False).cost()
        print(f"  the earlier release: {theirs}; {_written(out)}")
        print(f"  packlens takes {ours.wall_s / theirs.wall_s:.2f} of its time")
    print_growth(f"{sessions // 10} to {sessions} sessions", small, ours)


def _written(out: Path) -> str:
    return f"{len(list(out.glob('*/summary.json')))} runs in {size_mb(out):.0f} MB"
