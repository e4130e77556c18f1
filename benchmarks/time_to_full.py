"""The time to full that the views show, against the real charges of a road car. Needs PACKLENS_DATA.

    python -m benchmarks.time_to_full

The car's charger ends at 4.15 V, so that is given as its limit. The cell file is another cell's, rescaled.
"""

import os
import re
from itertools import groupby
from pathlib import Path

import numpy as np

from replay.run.source import open_run
from stream.config.pack import load_pack
from stream.sinks.display.watch import Watch
from stream.sinks.telemetry import Update

PACK = Path(__file__).parents[1] / "tests" / "packs" / "road-car3.toml"
FULL_V = 4.15
EVERY_TICKS = 6  # a minute
SAID = re.compile(r"full in (?:under (?P<bound>\d+)|(?P<middle>\d+) ± (?P<either_way>\d+)) min")


def main() -> None:
    pack = load_pack(PACK, {"limits.cell_max_v": FULL_V})
    watch = Watch(pack)
    shown = []
    for results in open_run([Path(os.environ["PACKLENS_DATA"]) / "cars/road-ev/car3.zip"], pack).results():
        ticks = list(range(0, len(results), EVERY_TICKS))
        update = watch.follow(Update("run", results=results, display_ticks=[(tick, 0) for tick in ticks]))
        shown += zip(update.display, results.pack["cell_voltage_max_v"][ticks].tolist(), strict=True)

    charges = 0
    errors_min, within, below_bound = [], [], []
    for charging, group in groupby(shown, lambda pair: pair[0].values["headline_text"] == "CHARGING"):
        rows, highest_v = zip(*group, strict=True)
        if not (charging and np.nanmax(highest_v) >= FULL_V):
            continue
        charges += 1
        for row in rows:
            true_min = (rows[-1].time_s - row.time_s) / 60
            said = SAID.search(row.values["headline_remark"])
            if said and said["bound"]:
                below_bound.append(true_min <= int(said["bound"]))
            elif said:
                errors_min.append(int(said["middle"]) - true_min)
                within.append(abs(errors_min[-1]) <= int(said["either_way"]))
    print(f"{charges} charges to full, looked at once a minute")
    print(f"{len(within)} times with an interval: the end fell within {np.mean(within):.0%} of them")
    print(f"  median error {np.median(errors_min):+.0f} min, mean size {np.mean(np.abs(errors_min)):.0f} min")
    print(f"{len(below_bound)} upper bounds: {np.mean(below_bound):.0%} held")


if __name__ == "__main__":
    main()
