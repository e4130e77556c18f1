"""A plan from the first stint of Formula Slug's endurance, against the distance that the car really drove."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from benchmarks.real_logs.raw import FORMULA_SLUG_ROW_S
from replay.calibrate.from_logs.sessions import list_runs
from replay.plan.basis import find_basis
from replay.plan.reading import read_test_day
from replay.plan.request import Request
from replay.plan.sweep import Plan, make_plan
from stream.config.pack import load_pack

PACK = Path(__file__).parents[2] / "tests" / "packs" / "formulaslug-endurance.toml"
M_S_PER_MPH = 0.44704
LOADED_A = 50.0  # a BMS that boots reads 2 V too, but not under load
SETTLED_TICK = 300  # the car still stands


class Raced(NamedTuple):
    """Until a cell first read its cut-off."""

    distance_km: float
    hottest_c: float


def stints(data: Path) -> list[Path]:
    return [data / "cars" / "formulaslug-fs3" / f"endurance-{number}.parquet" for number in (1, 2)]


def plan_from_first_stint(data: Path) -> Plan:
    """The race starts at the SOC at which that log does."""
    pack = load_pack(PACK)
    day = read_test_day(list_runs(stints(data)[:1], pack), pack)
    return make_plan(find_basis(day, Request(22.0, start_soc=float(day.runs[0].pack_soc[SETTLED_TICK]))))


def really_raced(data: Path, cut_off_v: float) -> Raced:
    """From the raw columns of both stints."""
    tables = [pq.read_table(path) for path in stints(data)]

    def column(name: str) -> np.ndarray:
        return np.concatenate([table[name].to_numpy().astype(float) for table in tables])

    def cells(kind: str) -> list[np.ndarray]:
        return [column(f"ACC_SEG{segment}_{kind}_CELL{cell}") for segment in range(5) for cell in range(6)]

    below = (np.min(cells("VOLTS"), axis=0) <= cut_off_v) & (column("SME_TEMP_BusCurrent") > LOADED_A)
    end = np.flatnonzero(below)[0]
    distance_m = column("VDM_GPS_SPEED")[:end].sum() * M_S_PER_MPH * FORMULA_SLUG_ROW_S
    return Raced(distance_m / 1000, float(np.max(cells("TEMPS"), axis=0)[:end].max()))
