import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.log_fit.cars import after_the_stop, fit_logs, play, waterloo_pack
from benchmarks.log_fit.played import with_fitted_cell
from packlens.commands.fit import fit as fit_command
from replay.calibrate.from_logs.command import fit_logs_and_write
from replay.calibrate.from_logs.fit import fit_sessions
from replay.calibrate.from_logs.held_back import mean_error_v
from replay.calibrate.from_logs.placement import Piece, Placement, with_nominal
from replay.calibrate.from_logs.presentation import describe
from replay.calibrate.from_logs.ranking import rank_cells, rank_sessions
from replay.calibrate.from_logs.sessions import session_of
from replay.calibrate.from_logs.spread import fit_spread
from replay.calibrate.writing import write_cell
from stream.config.cell import load_cell
from stream.config.pack import load_pack
from stream.errors import InputError
from stream.learning.collector import Collector
from stream.models.circuit import build_circuit, step_resistance
from stream.sampling.aligned import aligned_ticks
from tests.replay.calibrate.from_logs.logged import (
    PARALLEL,
    TRUE,
    parked,
    true_step_ohm,
    write_log,
    write_pack,
)
from tests.support.browser import opened
from tests.support.made_up import made_up_pack, packlens
from tests.support.toy_car import racing

pytestmark = pytest.mark.xdist_group("log_fit")


def assert_true_resistance(cell):
    for after_s in (0.3, 10.0):
        assert step_resistance(build_circuit(cell), 0.6, 25.0, after_s) == pytest.approx(
            true_step_ohm(after_s), rel=0.06
        )


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    """Three short drives among logs that must teach nothing, fitted by the command."""
    folder = tmp_path_factory.mktemp("season")
    logs = folder / "logs"
    logs.mkdir()
    for name, soc in (("a", 0.8), ("b", 0.6), ("<i>c", 0.5)):
        write_log(logs / f"{name}.csv", 80, soc)
    shutil.copy(logs / "a.csv", logs / "copy.csv")
    write_log(logs / "parked.csv", 60, 0.7, parked)
    write_log(logs / "phantom.csv", 60, 0.65, parked, lambda time_s, _: 10 * racing(time_s))
    write_log(logs / "halved.csv", 80, 0.75, reported=lambda _, current_a: current_a / 2)
    (logs / "empty.csv").write_text("time_s,current_a,v1,v2,v3\n")
    (folder / "cells").mkdir()
    done = packlens("fit", "logs", "--pack", write_pack(folder).name, "--out", "cells/ours.toml", cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder, load_cell(folder / "cells/ours.toml"), done.stdout


def test_short_drives_give_the_resistance_and_keep_the_capacity_and_curve(season):
    _, cell, printed = season
    assert_true_resistance(cell)
    assert cell.capacity_ah == 2.6
    assert cell.ocv == load_cell("samsung-30t").ocv
    assert "Kept: The OCV curve is samsung-30t's, and the capacity is the pack file's 2.6 Ah" in printed
    assert "on logs that were held back" in printed


def test_each_log_that_is_left_out_is_named_with_its_reason(season):
    lines = season[2].splitlines()
    reasons = {
        "copy": "same readings",
        "parked": "stands still",
        "phantom": "current",
        "halved": "does not follow",
    }
    for name, reason in (reasons | {"empty": "empty.csv"}).items():
        assert any(line.startswith("Note") and name in line and reason in line for line in lines), name
    assert {line.split()[0] for line in lines[1 : lines.index("")]} == {"a", "b", "<i>c"}


def test_the_page_shows_every_column_and_plot(season):
    with opened(season[0] / "cells/ours.html") as page:
        page.wait_for_selector(".main-svg")
        assert page.locator(".js-plotly-plot").count() == 5
        assert page.locator("td", has_text="<i>c").count() == 1
        assert page.eval_on_selector(".scroll", "box => box.scrollWidth <= box.clientWidth")


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    folder = tmp_path_factory.mktemp("race")
    log = write_log(folder / "race.csv", 1470, 0.99)
    printed = []
    fit_logs_and_write([log], load_pack(write_pack(folder)), folder / "cell.toml", "cell", printed.append)
    return folder, load_cell(folder / "cell.toml"), "\n".join(printed)


def test_one_whole_race_gives_the_capacity_and_curve_of_another_cell(race):
    _, cell, printed = race
    assert_true_resistance(cell)
    interval_ah = float(re.search(r"Capacity of one cell: \S+ ± (\S+) Ah", printed)[1])
    assert abs(cell.capacity_ah - TRUE.capacity_ah) < min(interval_ah, 0.05 * TRUE.capacity_ah)
    soc = np.linspace(0.15, 0.95, 9)
    true_v = np.interp(soc, TRUE.ocv.soc, TRUE.ocv.voltage_v)
    assert np.interp(true_v, cell.ocv.voltage_v, cell.ocv.soc) == pytest.approx(soc, abs=0.05)
    assert cell.error.borrowed_ocv  # without a rest, a race cannot tell slow relaxation from the curve
    assert "There is only one log" in printed


def test_the_old_cell_capacity_does_not_rescale_the_fitted_file_and_a_new_one_does(race):
    folder, cell, printed = race
    assert 'set: cell = "cell.toml"' in printed
    assert "remove the line cell_capacity_ah = 2.6" in printed
    assert load_pack(write_pack(folder, "cell.toml", 2.6)).size == PARALLEL
    assert load_pack(write_pack(folder, "cell.toml", 2 * cell.capacity_ah)).size == 2 * PARALLEL


def test_the_cell_is_named_by_its_path_from_the_pack_file(season):
    assert 'in pack.toml set: cell = "cells/ours.toml"' in season[2]


def test_a_steady_charge_gives_the_capacity_and_a_wrong_setting_is_reported(tmp_path):
    log = write_log(tmp_path / "charge.csv", 3300, 0.07, lambda time_s: -3.0 + 0 * time_s, step=100)
    fit = fit_logs([log], load_pack(write_pack(tmp_path, capacity_ah=6.0), {"rate_hz": 1}))
    assert fit.cell.capacity_ah == pytest.approx(TRUE.capacity_ah, rel=0.05)
    printed = "\n".join(describe(fit, []))
    assert re.search(r"Warning: the capacity comes out at 0\.(4[7-9]|5[0-3]) times", printed)
    assert "only steady loads were fitted" in printed


def test_a_file_of_another_chemistry_gives_way_and_one_with_few_branches_gains_some(tmp_path):
    log = write_log(tmp_path / "drive.csv", 100, 0.7)
    fit = fit_logs([log], load_pack(write_pack(tmp_path, "a123-26650")))
    assert fit.cell.voltage_max_v == 4.2
    assert "a123-26650 is of another chemistry" in "\n".join(describe(fit, []))

    one_branch = {"tau_s": [200.0], "series_ohm": [[0.005, 0.005]], "branch_ohm": [[[0.002, 0.002]]]}
    write_cell(
        tmp_path / "simple.toml",
        TRUE.model_copy(update={"resistance": TRUE.resistance.model_copy(update=one_branch)}),
    )
    fit = fit_logs([log], load_pack(write_pack(tmp_path, "simple.toml", 3.0)))
    assert_true_resistance(fit.cell)
    assert fit.cell.error.borrowed_ocv

    write_cell(tmp_path / "own.toml", TRUE)
    assert not fit_logs([log], load_pack(write_pack(tmp_path, "own.toml", 3.0))).cell.error.borrowed_ocv


def test_with_nothing_to_learn_it_says_what_would_do_and_writes_nothing(tmp_path):
    log = write_log(tmp_path / "parked.csv", 60, 0.7, parked)
    with pytest.raises(InputError, match=r"(?s)parked: the car stands still.*A minute of driving"):
        fit_logs_and_write([log], load_pack(write_pack(tmp_path)), tmp_path / "cell.toml", "cell", print)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pack.toml", "parked.csv"]


def test_options_for_cycler_tests_are_refused_with_a_pack():
    with pytest.raises(InputError, match="--capacity-ah is for cycler tests"):
        fit_command([], pack="demo", capacity_ah=3.0)


def resistor_ticks(current_a, ohm, rested_v=3.8):
    return aligned_ticks(current_a, (rested_v - ohm * current_a)[:, None], 25.0, 0.1)


def test_a_withdrawn_current_teaches_nothing():
    """For most of the log the sensor reads a third too little, and the voltages follow it all the same."""
    tick = np.arange(1500)
    current_a = racing(0.1 * tick) - 7.0
    false = (tick >= 400) & (tick < 1400)
    ticks = resistor_ticks(current_a, np.where(false, 0.03, 0.02))
    ticks = replace(ticks, current_confirmed=~false, current_withdrawn=tick == 1400)
    session = session_of("log", [ticks], 0.1)
    assert (session.faulty == false).all()
    cell = fit_sessions([session], made_up_pack(series=1)).cell
    assert step_resistance(build_circuit(cell), 0.6, 25.0, 1.0) == pytest.approx(0.02, rel=0.05)


def test_the_stated_error_grows_where_one_log_does_not_predict_the_other():
    current_a = 12.0 * (np.arange(900) % 300 > 150)

    def fitted(*ohms):
        sessions = [session_of(str(n), [resistor_ticks(current_a, ohm)], 0.1) for n, ohm in enumerate(ohms)]
        return fit_sessions(sessions, made_up_pack(series=1, cell_capacity_ah=30.0))

    alike = fitted(0.01, 0.01)
    unlike = fitted(0.009, 0.011)
    assert mean_error_v(unlike.held_back.scores) > 0.005 > mean_error_v(alike.held_back.scores)
    assert unlike.cell.error.load_fraction > 2 * alike.cell.error.load_fraction


def test_a_fit_that_is_worse_on_held_back_logs_keeps_the_starting_file_and_says_so(tmp_path):
    """The current reads 10% low in one log and high in the other, so neither predicts the other."""
    logs = [
        write_log(
            tmp_path / f"{gain}.csv", 80, 0.7, reported=lambda _, current_a, gain=gain: gain * current_a
        )
        for gain in (0.9, 1.1)
    ]
    write_cell(tmp_path / "own.toml", TRUE)
    printed = []
    pack = load_pack(write_pack(tmp_path, "own.toml", 3.0))
    fit_logs_and_write(logs, pack, tmp_path / "cell.toml", "cell", printed.append)
    cell = load_cell(tmp_path / "cell.toml")
    assert (cell.resistance, cell.ocv, cell.capacity_ah) == (TRUE.resistance, TRUE.ocv, TRUE.capacity_ah)
    assert "unchanged" in "\n".join(printed) and "To use the file" not in "\n".join(printed)


@pytest.mark.parametrize(
    ("start", "apart"), [("samsung-30t", 1.0), ("panasonic-18650pf", 1.0), ("samsung-30t", 0)]
)
def test_the_cells_spread_at_rest_gives_the_curves_shape_only_where_it_shows_another(start, apart):
    true = load_cell("panasonic-18650pf").ocv
    pack = made_up_pack(load_cell(start), series=24, rate_hz=1)
    rng = np.random.default_rng(0)
    offsets = apart * np.r_[np.zeros(16), np.linspace(0.05, 0.2, 8)]
    sessions = []
    for soc in np.linspace(0.15, 0.75, 21):
        voltage_v = np.interp(soc + offsets, true.soc, true.voltage_v) + rng.normal(0.0, 0.001, (10, 24))
        ticks = aligned_ticks(np.zeros(10), voltage_v, 25.0, 1.0)
        collector = Collector(pack, build_circuit(pack.cell, pack.size), 24)
        collector.step(ticks)
        sessions.append(replace(session_of(str(soc), [ticks], 1.0), evidence=collector.evidence()))
    spread = fit_spread(sessions, pack)
    if start == "panasonic-18650pf" or not apart:
        assert spread is None
        return

    def bend(cell):
        soc = np.linspace(0.2, 0.9, 15)
        found = np.interp(np.interp(soc, true.soc, true.voltage_v), cell.ocv.voltage_v, cell.ocv.soc)
        return np.std(found - np.polyval(np.polyfit(soc, found, 1), soc))

    assert bend(spread.cell) < 0.5 * bend(pack.cell)


def test_a_vague_capacity_leaves_charge_below_the_logs_and_a_sure_one_overrules_the_pack_file():
    piece = Piece(np.array([0.0, 2.68]), np.array([3.3, 4.15]), np.zeros(2))
    assert 2.85 < with_nominal(Placement(2.8, 0.25, 1.0), piece, 2.7).capacity_ah < 3.15
    assert with_nominal(Placement(3.0, 0.02, 1.0), piece, 6.0).capacity_ah == pytest.approx(3.0, rel=0.005)


def test_the_ranking_of_short_logs_only_rules_cells_out(season):
    ranking = rank_cells([season[0] / "logs"], load_pack(season[0] / "pack.toml"))
    assert (ranking.decided, ranking.matches[0].name) == (False, "samsung-30t")
    assert [match.name for match in ranking.matches if not match.possible] == ["a123-26650"]
    assert "A log of a whole endurance" in ranking.sentence


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-26650"])
def test_the_ranking_finds_the_cell_of_a_whole_discharge(name):
    cell = load_cell(name)
    current_a = cell.capacity_ah * 2.0 * (np.arange(3400) % 40 >= 20)
    soc = 0.99 - np.cumsum(current_a) / 3600 / cell.capacity_ah
    discharged_v = np.array(cell.ocv.voltage_v) - cell.ocv.hysteresis_v
    voltage_v = np.interp(soc, cell.ocv.soc, discharged_v) - 0.015 * current_a
    session = session_of("race", [aligned_ticks(current_a, voltage_v[:, None], 25.0, 1.0)], 1.0)
    ranking = rank_sessions([session], made_up_pack(load_cell("lg-hg2"), series=1))
    assert (ranking.decided, ranking.matches[0].name) == (True, name)
    assert ranking.matches[0].capacity_ah == pytest.approx(cell.capacity_ah, rel=0.04)
    cold = session_of("race", [aligned_ticks(current_a, voltage_v[:, None], 0.0, 1.0)], 1.0)
    assert not rank_sessions([cold], made_up_pack(load_cell("lg-hg2"), series=1)).decided


def test_a_fit_to_waterloos_moving_starts_holds_on_its_standing_starts(data):
    folder = data / "cars" / "waterloo"
    pack = with_fitted_cell(fit_logs(sorted(folder.glob("moving-start-*")), waterloo_pack(data)))
    for name in "ab":
        moved, soh = after_the_stop(play([folder / f"standing-start-{name}.txt.gz"], pack))
        assert moved < 0.01
        assert 0.85 < soh < 1.15
