"""Every value that a release stored finds its field."""

import sqlite3
from contextlib import closing

import pytest

from stream.bus.decoder import FrameDecoder
from stream.pipeline import Pipeline
from stream.records import flatten
from stream.storage.identity import state_directory
from stream.storage.snapshot import Snapshot
from tests.released.files import ESTIMATORS, copy_to, each_release, pack_with_state

STAGES = {
    "1.0.0": {"sampler", "estimator", "assessor"},
    "1.1.0": {"sampler", "estimator", "assessor", "stops", "basis"},
}


@each_release
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_stored_value_has_a_field_of_its_name_and_shape(tmp_path, release, estimator):
    pack = pack_with_state(copy_to(tmp_path, release), estimator)
    with closing(sqlite3.connect(state_directory(pack) / "state.sqlite")) as database:
        (packed,) = database.execute(
            "SELECT snapshot FROM state WHERE estimator = ?", (estimator,)
        ).fetchone()
    stored = Snapshot.from_bytes(packed, estimator).state
    fields = flatten(Pipeline(pack, FrameDecoder(pack)).snapshot())

    assert {key.partition(".")[0] for key in stored} == STAGES[release.name]
    assert [key for key in stored if key not in fields or fields[key].shape != stored[key].shape] == []
