"""benchmarks/real_logs on the logs that show each kind of trouble. The benchmark itself replays them all."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.real_logs import checks
from benchmarks.real_logs.logs import Logs
from benchmarks.real_logs.raw import FORMULA_SLUG_ROW_S
from benchmarks.real_logs.to_empty import cut_off_s, drawn_kwh, replay_with_cell_fitted_on, score_energy

pytestmark = pytest.mark.xdist_group("real_logs")
CHOSEN = (
    *checks.FOREIGN,
    *checks.PARKED_CARD,
    *checks.MISSED_CURRENT,
    *checks.SOUND_DRIVES,
    "waterloo/rest-after-endurance",
    "formulaslug-fs3/endurance",
)


@pytest.fixture(scope="module")
def logs(data):
    return Logs(data, CHOSEN)


@pytest.mark.parametrize(
    "check",
    [
        checks.foreign_frames,
        checks.parked_card,
        checks.parked_card_soc,
        checks.missed_current,
        checks.lost_current,
        checks.weak_cells,
        checks.rested_differences,
        checks.rested_intervals,
        checks.parked_soc,
        checks.ended_empty,
        checks.endurance_energy,
        checks.endurance_cells,
        checks.left_out_thermistors,
        checks.steady_limits,
        checks.charges,
        checks.voltages,
    ],
)
def test_the_answers_agree_with_the_raw_frames(logs, check):
    figure, problems = check(logs)
    assert problems == []
    assert not figure.startswith("0 of")


def test_the_three_small_cells_are_named_wherever_a_drive_shows_them(logs):
    for name in ("test-day", "low-charge", "moving-start-a", "moving-start-c"):
        assert checks.named_weak(logs.named(f"waterloo/{name}").run) == checks.SMALL_CELLS, name


def test_the_independent_reading_gives_the_published_charges(logs):
    assert logs.named("waterloo/low-charge").raw.current.integral_ah() == pytest.approx(0.591, rel=0.01)
    assert logs.named("waterloo/current-zero-c").raw.second_current.integral_ah() == pytest.approx(
        0.337, rel=0.02
    )
    assert logs.named("waterloo/foreign-frames-a").raw.foreign_frames > 0
    assert logs.named("waterloo/low-charge").raw.foreign_frames == 0


def test_a_real_endurances_laps_are_those_of_a_fixed_gate_on_its_long_straight(logs):
    log = logs.named("formulaslug-fs3/endurance")
    names = ["VDM_GPS_Longitude", "VDM_GPS_Latitude"]
    table = pa.concat_tables(pq.read_table(path, columns=names) for path in log.paths)
    longitude, latitude = (table[name].to_numpy() for name in names)
    eastwards = np.diff((longitude > -121.7325).astype(int)) > 0
    on_straight = np.abs(latitude - 38.5755) < 0.00025
    crossed_s = FORMULA_SLUG_ROW_S * (np.flatnonzero(eastwards & on_straight[1:] & on_straight[:-1]) + 1)
    crossed_kwh = np.interp(crossed_s, log.raw.current.time_s, drawn_kwh(log.raw))
    flying = np.diff(crossed_s) < 60
    laps = [lap for lap in log.run.summary["laps"]["table"] if lap["kind"] == "flying"]
    assert 29 <= len(laps) == flying.sum() <= 32
    np.testing.assert_allclose([lap["duration_s"] for lap in laps], np.diff(crossed_s)[flying], atol=1.0)
    np.testing.assert_allclose([lap["energy_kwh"] for lap in laps], np.diff(crossed_kwh)[flying], rtol=0.03)


def test_at_a_real_driver_change_the_laps_left_are_near_the_16_that_followed(logs):
    columns = logs.named("formulaslug-fs3/endurance").run.columns
    standing = (columns["time_s"] > 1125) & (columns["time_s"] < 1205)
    np.testing.assert_allclose(columns["laps_left"][standing], 16, atol=2)


def test_a_pack_that_was_driven_past_cut_off_is_promised_no_more_laps(logs):
    summary = logs.named("formulaslug-fs3/endurance").run.summary
    assert summary["laps"]["laps_left"] > 0  # its cells recover at rest
    assert not any("more laps" in sentence for sentence in summary["verdict"])


def test_a_module_fitted_on_a_slow_discharge_bounds_the_energy_left_of_a_fast_one(data):
    slow, fast = Logs(data).matching("leaf-module/*")
    run = replay_with_cell_fitted_on(slow, fast)
    score = score_energy(fast, run, cut_off_s(fast.raw, 3.0))
    assert score.largest_error < 0.04
    assert score.inside > 0.9
    assert run.summary["weakest_cells"][0] == 1
