"""Score `packlens plan`.

python -m benchmarks.plan simulated [--first-seed N] [--cars N]
python -m benchmarks.plan time
PACKLENS_DATA=FOLDER python -m benchmarks.plan endurance
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.plan.cars import RACE_KM, random_car
from benchmarks.plan.endurance import plan_from_first_stint, really_raced
from benchmarks.plan.simulated import START_SOC, TRIED_CAPS_W, log_test_day, race, write_log, write_pack
from replay.plan.command import write_plan
from replay.plan.request import DEFAULT_CONFIDENCE, Request
from replay.simulate.demo import LOG_NAME, PACK_NAME, write_demo
from replay.simulate.endurance import Scenario

CONFIDENCES = (DEFAULT_CONFIDENCE, 0.9)
GOOD_SHARE = 0.9  # of the best cap


def simulated(first_seed: int, cars: int) -> None:
    finished = np.zeros((cars, len(CONFIDENCES)), bool)
    shares = np.zeros(finished.shape)
    print("seed  best cap  set by    ", *(f"at {confidence:.0%}     " for confidence in CONFIDENCES))
    for row, seed in enumerate(range(first_seed, first_seed + cars)):
        car = random_car(seed)
        with TemporaryDirectory() as name:
            folder = Path(name)
            pack = write_pack(car, folder)
            log = write_log(folder / "day.parquet", log_test_day(car, pack))
            requests = [Request(RACE_KM, START_SOC, car.race_ambient_c, each) for each in CONFIDENCES]
            advice = [
                write_plan([log], pack, each, folder).document["recommended_cap_kw"] for each in requests
            ]
        caps_w = np.array([1000 * cap_kw / car.share if cap_kw else 0.0 for cap_kw in advice])
        races = race(car, pack, np.append(TRIED_CAPS_W, np.maximum(caps_w, TRIED_CAPS_W[0])))
        finished[row] = races.finished[len(TRIED_CAPS_W) :] & (caps_w > 0.0)
        shares[row] = caps_w / races.best_cap_w()
        results = (
            f"{share:4.0%} {'' if done else 'STOPS':6}"
            for share, done in zip(shares[row], finished[row], strict=True)
        )
        print(f"{seed:4}  {races.best_cap_w() / 1000:5.1f} kW  {races.limited_by():10}", *results, flush=True)
    for confidence, done, share in zip(CONFIDENCES, finished.T, shares.T, strict=True):
        print(
            f"At {confidence:.0%}, {done.sum()} of {cars} finish. The cap is {share.mean():.1%} of the "
            "best on "
            f"average and {share.min():.0%} at least; in {(share >= GOOD_SHARE).sum()} it is "
            f"{GOOD_SHARE:.0%} or more."
        )


def endurance() -> None:
    data = Path(os.environ.get("PACKLENS_DATA", "data"))
    plan = plan_from_first_stint(data)
    driven = plan.as_driven
    raced = really_raced(data, plan.basis.bounds.min_v)
    print(
        f"Cut-off: planned after {driven.cut_off_m / 1000:.2f} ± {driven.cut_off_std_m / 500:.2f} km, and "
        "really "
        f"after {raced.distance_km:.2f} km: {driven.cut_off_m / 1000 / raced.distance_km - 1:+.1%}."
    )
    print(
        f"Hottest: {driven.hottest_c:.0f} ± {2 * driven.hottest_std_c:.0f} °C, and really "
        f"{raced.hottest_c:.0f}."
    )


def timed() -> None:
    """The whole command, on the demo's 140 cells and its whole endurance. The first run compiles."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_demo(folder, Scenario())
        command = [
            sys.executable,
            "-m",
            "packlens",
            "plan",
            LOG_NAME,
            "--pack",
            PACK_NAME,
            "--distance-km",
            "26",
        ]
        for label in ("first run", "second run"):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            start_s = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
            print(f"{label}: {time.perf_counter() - start_s:.1f} s, with {cpu_s:.1f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("simulated", "endurance", "time"))
    parser.add_argument("--first-seed", type=int, default=1, help="seeds from 1000 on are for development")
    parser.add_argument("--cars", type=int, default=20)
    options = parser.parse_args()
    if options.what == "simulated":
        simulated(options.first_seed, options.cars)
    elif options.what == "endurance":
        endurance()
    else:
        timed()


if __name__ == "__main__":
    main()
