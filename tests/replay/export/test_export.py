"""Each export, read back by a reader that is not ours, against the frames that were sent."""

import csv
import json
import shutil
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from mcap.reader import make_reader
from scipy.io import loadmat
from typer.testing import CliRunner

import packlens
from packlens.cli import build_app
from replay.export import wide
from tests.replay.card.cards import driving, frames, write_can_pack, write_log

pytestmark = pytest.mark.xdist_group("export")
DATE_S = 1.75e9
SENT = frames(driving, 12.0, clock_s=DATE_S)
LATE = 9  # the cells' frames before this one are lost
AT_5_S_V = np.frombuffer(SENT[2 * 99 + 1][2], "<u2") / 1e4  # the last voltages before the tick at 5 s


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    write_log(folder / "card" / "a.log", [each for n, each in enumerate(SENT) if n > LATE or each[1] == 256])
    write_log(folder / "card" / "b.log", frames(soc=0.6, clock_s=DATE_S + 900))
    packlens.replay_folder(folder / "card", write_can_pack(folder), folder / "out")
    return folder / "out"


@pytest.fixture
def out(replayed, tmp_path, monkeypatch):
    monkeypatch.setattr(wide, "STRETCH_ROWS", 140)  # so that held values cross from one stretch to the next
    return shutil.copytree(replayed, tmp_path / "out", ignore=shutil.ignore_patterns("*.js"))


def export(*arguments):
    return CliRunner().invoke(build_app(), ["export", *map(str, arguments)], catch_exceptions=False).stdout


def test_csv_has_a_column_for_each_cell_and_sensor_and_leaves_the_unknown_empty(out):
    assert "export.csv" in export(out / "a", "--format", "csv")
    table = pd.read_csv(out / "a" / "export.csv", keep_default_na=False, na_values=[""])
    assert table.columns[0] == "time_s" and all(kind.kind in "fi" for kind in table.dtypes)
    assert table.loc[50, [f"cell_00{cell}_voltage_v" for cell in (1, 2, 3, 4)]].tolist() == pytest.approx(
        AT_5_S_V
    )
    assert np.isnan(table.loc[1, "cell_001_voltage_v"])
    assert table.loc[[15, 115], "sensor_Temp1_c"].tolist() == pytest.approx([25.1, 26.1])
    assert (table["sensor_Temp2_c"][1:] == 30.0).all()
    soc = packlens.Replay(out / "a").cells()["soc"].to_numpy()[2::4]
    np.testing.assert_array_equal(table["cell_003_soc"].astype(np.float32), soc)


def test_the_csv_for_motec_has_a_number_in_every_field(out):
    export(out / "a", "--format", "motec", "--columns", "voltage_v")
    with (out / "a" / "export-motec.csv").open(newline="") as file:
        rows = [{name: float(text) for name, text in row.items()} for row in csv.DictReader(file)]
    assert np.isfinite([list(row.values()) for row in rows]).all()
    assert "bms_soc" not in rows[0] and "cell_001_soc" not in rows[0]
    assert rows[0]["cell_002_voltage_v"] == rows[3]["cell_002_voltage_v"] > 3.0
    assert rows[50]["cell_002_voltage_v"] == pytest.approx(AT_5_S_V[1])


def test_mat_has_matrices_of_ticks_by_cells_and_by_sensors(out):
    export(out / "a", "--format", "mat", "--columns", "all")
    content = loadmat(out / "a" / "export.mat", simplify_cells=True)
    assert content["cell_voltage_v"][50] == pytest.approx(AT_5_S_V) and content["time_s"][50] == 5.0
    assert np.isnan(content["cell_voltage_v"][1]).all() and content["cell_flags"].shape == (121, 4)
    assert content["sensor_temperature_c"][115] == pytest.approx([26.1, 30.0])
    assert (list(content["sensor_names"]), content["start_time"]) == (["Temp1", "Temp2"], DATE_S)


def test_mcap_messages_fit_their_schemas_and_carry_the_logs_dates(out):
    event = {"time_s": 2.0, "kind": "clock_jump", "severity": "info", "cell": None, "message": 'a "ü"'}
    (out / "a" / "events.jsonl").write_text(json.dumps(event) + "\n")
    export(out / "a", "--format", "mcap")
    topics = {}
    with (out / "a" / "export.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
            topics.setdefault(channel.topic, {})[message.log_time] = content = json.loads(message.data)
            if len(topics[channel.topic]) < 5:
                jsonschema.validate(content, json.loads(schema.data) | {"additionalProperties": False})
    voltages = topics["/cells/voltage_v"]
    at_5_s = round(DATE_S + 5) * 10**9
    assert [voltages[at_5_s][f"cell_00{cell}"] for cell in (1, 2, 3, 4)] == pytest.approx(AT_5_S_V)
    assert voltages[min(voltages)] == {"time_s": 0} and len(topics["/pack"]) == 121
    assert topics["/sensors/temperature_c"][at_5_s]["sensor_Temp2"] == 30.0
    assert [each["message"] for each in topics["/events"].values()] == ['a "ü"']


@pytest.mark.parametrize("form", ["csv", "mat", "mcap"])
def test_a_folder_gives_a_file_for_each_run_and_replaces_only_its_own(out, tmp_path, form):
    for _ in range(2):
        export(out, "--format", form, "--out", tmp_path / "sent")
    assert sorted(path.name for path in (tmp_path / "sent").iterdir()) == [f"a.{form}", f"b.{form}"]
    (tmp_path / "sent" / f"b.{form}").write_text("mine")
    with pytest.raises(packlens.InputError, match="would overwrite"):
        export(out, "--format", form, "--out", tmp_path / "sent")


def test_the_first_releases_outputs_export_without_sensors(tmp_path):
    released = Path(__file__).parents[2] / "released" / "1.0.0" / "outputs"
    export(released, "--out", tmp_path / "old.csv")
    voltage_v = packlens.Replay(released).cells().to_pandas().query("cell == 2")["voltage_v"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "old.csv")["cell_002_voltage_v"], voltage_v)


def test_bad_input_names_its_cause_and_remedy(out, monkeypatch):
    monkeypatch.setitem(sys.modules, "mcap.writer", None)
    (out / "b" / "cells.parquet").write_bytes(b"PAR1")
    for arguments, words in (
        ([out / "a", "--format", "mcap"], "pip install mcap"),
        ([out / "a", "--format", "xlsx"], "Choose from csv"),
        ([out / "a", "--columns", "voltage"], "voltage_v"),
        ([out / "a", "--out", out / "a.mat"], "does not end in .csv"),
        ([out / "b"], "damaged"),
        ([out / ".packlens"], "Replay the logs first"),
    ):
        with pytest.raises(packlens.InputError, match=words):
            export(*arguments)
    assert not list(out.glob("*/export*"))
