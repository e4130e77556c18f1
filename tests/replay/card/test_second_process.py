"""A card's files are the same whichever process writes them, and whatever becomes of the second one."""

import errno
from types import SimpleNamespace

import pytest

from replay.card import folder, late_files, second_process
from replay.card.folder import replay_folder
from replay.card.second_process import SecondProcess
from replay.run import evidence_file
from replay.run.runner import Options
from stream.config.pack import load_pack
from stream.errors import PacklensError
from tests.replay.card.cards import charging, driving, frames, write_can_pack, write_log

pytestmark = pytest.mark.xdist_group("card")


def contents(out):
    files = (path for path in out.rglob("*") if path.is_file() and path.suffix != ".state")
    return {str(path.relative_to(out)): path.read_bytes() for path in files if path.name != "journal.json"}


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    base = tmp_path_factory.mktemp("second")
    write_log(base / "card" / "0.log", frames(driving, soc=0.9))
    write_log(base / "card" / "1.log", [])
    write_log(base / "card" / "2.log", frames(charging, 60.0, soc=0.45))
    write_log(base / "card" / "3.log", frames(soc=0.5))
    write_log(base / "card" / "4.log", frames(driving, soc=0.49))
    pack = load_pack(write_can_pack(base))

    def replay(out, on_progress=None):
        return replay_folder(base / "card", pack, out, Options(csv=True, on_progress=on_progress))

    replay(base / "alone")
    return SimpleNamespace(replay=replay, alone=contents(base / "alone"))


@pytest.fixture
def submitted(monkeypatch):
    """Gives even this small card a second process, and lists each submission's process and outcome."""
    monkeypatch.setattr(folder, "LEAST_NEW_LOGS", 0)
    monkeypatch.setattr(second_process, "usable_cores", lambda: 2)
    seen = []
    submit = SecondProcess.submit

    def noting(self, messages):
        seen.append(SimpleNamespace(process=self._process, outcome=submit(self, messages)))
        return seen[-1].outcome

    monkeypatch.setattr(SecondProcess, "submit", noting)
    return seen


def let_it_die(monkeypatch):
    submit = SecondProcess.submit
    monkeypatch.setattr(
        SecondProcess, "submit", lambda self, calls: self._process.kill() or submit(self, calls)
    )


def test_two_processes_write_what_one_does(card, submitted, tmp_path, monkeypatch):
    monkeypatch.setattr(late_files, "MOST_RECORDED_BYTES", 400_000)  # too few for the long charge
    card.replay(tmp_path)
    assert [each.outcome.result() for each in submitted] == [True] * 3
    assert submitted[0].process.poll() is not None
    assert len(card.alone) > 30 and contents(tmp_path) == card.alone


def test_nothing_is_lost_if_the_second_process_dies(card, submitted, tmp_path, monkeypatch):
    let_it_die(monkeypatch)
    card.replay(tmp_path)
    assert not submitted[0].outcome.result()
    assert contents(tmp_path) == card.alone


def test_an_error_in_writing_is_explained_and_leaves_no_half_run(card, submitted, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(evidence_file, "write_evidence", full)
    let_it_die(monkeypatch)
    with pytest.raises(PacklensError, match=r"\d: the outputs could not be written \(No space"):
        card.replay(tmp_path)
    assert list(contents(tmp_path)) == ["packlens.js"]


def test_an_interrupted_card_leaves_whole_runs_and_goes_on_alike(card, submitted, tmp_path, monkeypatch):
    def interrupt(_):
        if len(submitted) == 1:
            submitted[0].outcome.result()
        if len(submitted) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        card.replay(tmp_path, interrupt)
    assert submitted[0].process.poll() is not None
    assert contents(tmp_path).items() <= card.alone.items() and not (tmp_path / "3").exists()
    monkeypatch.undo()
    assert card.replay(tmp_path).kept >= 1
    assert contents(tmp_path) == card.alone
