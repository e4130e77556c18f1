import csv
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packlens as api
from replay.report.thinning import Thinner
from replay.run.tables import ESTIMATE_BITS, rounded
from tests.support.browser import PHONE, PLOTS_FIT, opened
from tests.support.made_up import packlens
from tests.support.toy_car import write_pack, write_table

MARKUP = "</script><img src=x onerror=alert(1)> {{ 7 * 7 }} <b>&amp;"


@given(st.integers(1, 500), st.lists(st.integers(1, 500), max_size=6), st.integers(0, 99))
def test_thinning_keeps_each_buckets_extremes_wherever_blocks_are_cut(count, cuts, seed):
    values, thinner = np.random.default_rng(seed).normal(size=(count, 2)), Thinner(16)
    for part in filter(len, np.split(values, sorted(cuts))):
        thinner.add({("x", "min"): part, ("x", "max"): part[:, 0], ("x", "last"): part})
    width = next(2**k for k in range(10) if count <= 16 * 2**k)
    buckets = [values[i : i + width] for i in range(0, count, width)]
    np.testing.assert_array_equal(thinner.get("x", "min"), [bucket.min(axis=0) for bucket in buckets])
    np.testing.assert_array_equal(thinner.get("x", "max"), [bucket[:, 0].max() for bucket in buckets])
    np.testing.assert_array_equal(thinner.get("x", "last"), [bucket[-1] for bucket in buckets])


def test_the_report_of_a_thousand_cells_stays_under_10_mb(tmp_path):
    write_table(tmp_path / "log.csv", duration_s=40, cells=1000)
    run = api.replay(tmp_path / "log.csv", write_pack(tmp_path, cells=1000), tmp_path / "out")
    assert (run.folder / "report.html").stat().st_size < 10e6


def test_a_report_opens_with_one_cell_and_no_uncertainty(tmp_path):
    write_table(tmp_path / "log.csv", duration_s=5, cells=1)
    run = api.replay(
        tmp_path / "log.csv", write_pack(tmp_path, cells=1), tmp_path / "out", estimator="coulomb"
    )
    with opened(run.folder / "report.html") as page:
        assert page.inner_text("#cell-figures").endswith("%.")


@pytest.fixture
def season(tmp_path):
    pack, runs = write_pack(tmp_path), []
    for folder, name, start_s in (("a", "=SUM(1) " + MARKUP, 1.76e9), ("b", "Prüfstand", 1.75e9)):
        write_table(tmp_path / "log.csv", start_s=start_s, duration_s=20 + start_s / 1e8)
        runs.append(api.replay(tmp_path / "log.csv", pack, tmp_path / "runs" / folder, run=name))
    return runs


def test_history_gives_each_cell_of_each_run_by_date_as_a_table_and_a_page(tmp_path, season):
    done = packlens("history", tmp_path / "runs", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    table = pq.read_table(tmp_path / "out" / "history.parquet").to_pydict()
    assert table["run"] == ["Prüfstand"] * 4 + ["=SUM(1) " + MARKUP] * 4
    for column in ("capacity_ah", "resistance_ohm"):
        ends = [run.cells([column])[column].to_pylist()[-4:] for run in reversed(season)]
        assert rounded(np.array(table[column]), ESTIMATE_BITS).tolist() == ends[0] + ends[1]
    with (tmp_path / "out" / "history.csv").open(encoding="utf-8-sig") as file:
        assert [row["run"][:5] for row in csv.DictReader(file)] == ["Prüfs"] * 4 + ["'=SUM"] * 4
    with opened(tmp_path / "out" / "history.html") as page:
        page.select_option("#cell", "3")
        health = json.loads((tmp_path / "out" / "health.json").read_text())
        drawn = page.evaluate("[...document.querySelectorAll('#trend .js-plotly-plot')].at(-1).data[0].y")
        assert drawn == pytest.approx([100 * health["cells"][2]["relative_resistance"]] * 2, rel=1e-5)
        assert page.inner_text(".lead") == health["verdict"][0]
        assert page.locator("#runs td:nth-child(2)").all_text_contents() == table["run"][::4]
        page.set_viewport_size(PHONE["viewport"])
        page.wait_for_function(PLOTS_FIT)


def test_history_refuses_what_is_not_one_packs_runs(tmp_path, season):
    summary = season[0].folder / "summary.json"
    (tmp_path / "empty").mkdir()
    assert "no summary.json" in packlens("history", tmp_path / "empty").stderr
    summary.write_text(json.dumps(season[0].summary() | {"pack": "other"}))
    assert "Name the runs of one pack" in packlens("history", tmp_path / "runs").stderr
    summary.write_text(summary.read_text()[:100])
    done = packlens("history", tmp_path / "runs")
    assert (done.returncode, "Replay that run again" in done.stderr) == (2, True)
