"""Which of a card's files are sessions, and which belong together."""

import gzip
import shutil
import tarfile
import zipfile
from contextlib import ExitStack

import can
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from replay.card.archives import Unpacker
from replay.card.listing import list_folder
from replay.card.probe import Prober
from replay.card.sessions import find_sessions
from stream.config.pack import load_pack
from stream.errors import InputError
from tests.replay.card.cards import driving, frames, write_can_pack, write_log

DATE_S = 1.75e9


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    return load_pack(write_can_pack(tmp_path_factory.mktemp("pack")))


def found(folder, pack):
    """The sessions' files by name, and the reason for each other file."""
    with ExitStack() as cleanup:
        card = find_sessions(folder, list_folder(folder, Unpacker(cleanup).unpack), pack, Prober(pack), {})
    return {each.name: [file.shown for file in each.files] for each in card.sessions}, dict(card.passed_over)


@settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.sampled_from(["flat", "one", "each"]))
def test_clocks_tell_parts_from_power_ons_wherever_the_files_lie(pack, tmp_path_factory, parts, layout):
    card = tmp_path_factory.mktemp("card")
    expected = []
    for boot, count in enumerate(parts):
        made = frames(duration_s=2.0 * count, soc=0.9 - 0.1 * boot)
        expected.append([])
        for begin in range(0, len(made), 80):
            number = sum(map(len, expected)) + 8  # past 9, where text would sort wrongly
            name = {"flat": f"LOG{number}.TXT", "one": f"a/LOG{number}.TXT", "each": f"a/b/{number}/LOG.TXT"}
            write_log(card / name[layout], made[begin : begin + 80])
            expected[-1].append(name[layout])
    sessions, passed_over = found(card, pack)
    assert (list(sessions.values()), passed_over) == (expected, {})


def test_a_short_power_on_is_not_the_beginning_of_a_slower_boot(pack, tmp_path):
    write_log(tmp_path / "day" / "1.log", frames(duration_s=1.0))
    write_log(tmp_path / "day" / "2.log", frames(soc=0.7, clock_s=2.5))
    assert list(found(tmp_path, pack)[0]) == ["day-1", "day-2"]


def test_dated_logs_go_by_their_dates_and_a_pause_parts_those_at_the_top(pack, tmp_path):
    for name, soc, clock_s in (("c", 0.9, 0.0), ("b", 0.8, 8.0), ("a", 0.7, 100.0)):
        write_log(tmp_path / f"{name}.log", frames(soc=soc, clock_s=DATE_S + clock_s))
    assert list(found(tmp_path, pack)[0].items()) == [("c", ["c.log", "b.log"]), ("a", ["a.log"])]


def test_every_file_is_in_a_session_or_has_a_reason(pack, tmp_path):
    drive = frames(driving)
    log = write_log(tmp_path / "LOGS1" / "LOGS0.TXT", drive)
    write_log(tmp_path / "LOGS2" / "LOGS0.TXT", [(0.1 * n, 0x7FF, bytes([n])) for n in range(40)])
    for name, content in (("LOGS3", b""), ("LOGS4", bytes(4096)), ("LOGS5", bytes(range(256)) * 9)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "LOGS0.TXT").write_bytes(content)
    with can.SqliteWriter(tmp_path / "laptop.db") as writer:
        for time_s, key, data in frames(soc=0.6):
            writer(can.Message(time_s, key, is_extended_id=False, data=data))

    write_log(tmp_path / "A backup" / "early.TXT", drive[:250])
    (tmp_path / "A backup" / "whole.gz").write_bytes(gzip.compress(log.read_bytes()))
    write_log(tmp_path / "parsed" / "LOGS1" / "LOGS0.skipped.txt", [(1.0, 0x7FF, b"a"), (2.0, 0x7FF, b"b")])
    (tmp_path / "parsed" / "LOGS1" / "LOGS0.errors.txt").touch()
    table = [
        [pair[0][0], *np.frombuffer(pair[0][2], "<i2")[:3] / 100, *np.frombuffer(pair[1][2], "<u2") / 1e4]
        for pair in zip(drive[::2], drive[1::2], strict=True)
    ]
    header = "time_s,Current,Temp1,Temp2,V1,V2,V3,V4"
    np.savetxt(tmp_path / "parsed" / "decoded.csv", table, "%.4f", ",", header=header, comments="")
    (tmp_path / "codes.csv").write_text("code,name\n1,low\n2,high\n")
    for name in ("notes.txt", "summary.json", "photo.jpg", ".DS_Store", "Thumbs.db"):
        (tmp_path / name).write_text("Sunny, and the left tyre is soft.\n")
    (tmp_path / "LOGS1" / "loop").symlink_to(tmp_path)
    (tmp_path / "gone.log").symlink_to(tmp_path / "nowhere")

    sessions, passed_over = found(tmp_path, pack)
    assert sessions == {"laptop": ["laptop.db"]} | {f"LOGS{n}": [f"LOGS{n}/LOGS0.TXT"] for n in range(1, 6)}
    reasons = {
        "A backup/early.TXT": "copy of the beginning of LOGS1/LOGS0.TXT",
        "A backup/whole.gz": "same readings as LOGS1/LOGS0.TXT",
        "parsed/LOGS1/LOGS0.skipped.txt": "made from LOGS1/LOGS0.TXT",
        "parsed/LOGS1/LOGS0.errors.txt": "empty",
        "parsed/decoded.csv": "decoded table of LOGS1/LOGS0.TXT",
        "notes.txt": "not a log",
        "photo.jpg": "ending",
        "LOGS1/loop": "another name",
    }
    assert passed_over.keys() == {*reasons, "codes.csv", "summary.json", ".DS_Store", "Thumbs.db", "gone.log"}
    assert [name for name, words in reasons.items() if words not in passed_over[name]] == []


def test_names_tell_equal_files_apart_even_where_case_is_ignored(pack, tmp_path):
    names = ("sat/LOGS0/LOGS0.TXT", "sun/LOGS0/LOGS0.TXT", "Run.asc", "run.log")
    for number, name in enumerate(names):
        write_log(tmp_path / name, frames(duration_s=1.0, soc=0.9 - 0.1 * number))
    assert list(found(tmp_path, pack)[0]) == ["Run", "run.log", "sat-LOGS0", "sun-LOGS0"]


def test_an_archive_is_a_folder_and_no_name_leads_out_of_it(pack, tmp_path):
    logs = [write_log(tmp_path / f"{n}.log", frames(duration_s=1.0, soc=0.9 - 0.1 * n)) for n in range(4)]
    card = tmp_path / "card"
    card.mkdir()
    with zipfile.ZipFile(card / "sat.zip", "w") as archive:
        archive.write(logs[0], "LOGS0/LOGS0.TXT")
        archive.writestr("../../escaped.log", logs[1].read_bytes())
    with tarfile.open(card / "sun.tar.gz", "w:gz") as tar:
        tar.add(logs[2], "a.log")
        tar.add(logs[3], "b.log")
    (card / "torn.zip").write_bytes((card / "sat.zip").read_bytes()[:500])

    sessions, passed_over = found(card, pack)
    assert list(sessions) == ["sat", "sat-LOGS0", "sun-a", "sun-b"]
    assert "damaged" in passed_over["torn.zip"]
    assert list(found(card / "sat.zip", pack)[0]) == ["escaped", "LOGS0"]


def test_a_folder_without_a_log_says_what_it_holds_in_a_few_lines(pack, tmp_path):
    shutil.copy(pack.path, tmp_path)
    for number in range(30):
        (tmp_path / f"IMG{number}.jpg").touch()
        (tmp_path / f"note{number}.txt").write_text(f"Tyre {number} is soft.\n")
    with pytest.raises(InputError, match="holds no log") as raised:
        found(tmp_path, pack)
    assert "note0.txt" in str(raised.value) and "IMG0.jpg" in str(raised.value)
    assert len(str(raised.value).splitlines()) < 12
