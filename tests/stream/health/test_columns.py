"""The pack's columns and the assessor's tables stay in step with their declarations."""

from typing import get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream.columns import INTEGER_PACK_COLUMNS, PACK_COLUMNS, Cause, Limit, PackRow, raw_pack_row
from stream.health.alarms import PackAlarms
from stream.health.events import PACK_EVENTS
from stream.health.findings import CRITERIA
from stream.health.limits import LIMITS, limits_of
from stream.health.wording import ADVICE
from stream.records import Record, new_records, view
from tests.released.files import FIRST_RELEASE


def test_the_released_pack_columns_keep_their_order_and_types():
    released = pq.read_schema(FIRST_RELEASE / "outputs" / "pack.parquet")
    names = released.names[1 : released.names.index("voltage_delay_s") + 1]  # the estimator's own follow
    assert [name for name in PACK_COLUMNS if name in names] == names
    for name in names:
        assert (name in INTEGER_PACK_COLUMNS) == pa.types.is_integer(released.field(name).type), name


def test_a_field_that_cannot_be_a_column_is_refused_by_name():
    class Row(Record):
        soc: float
        charging: bool

    with pytest.raises(TypeError, match="charging cannot be a column"):
        raw_pack_row(new_records(Row))


def test_each_limit_is_computed_with_the_hold_of_its_name():
    assert set(LIMITS) == {name for name, kind in get_type_hints(PackRow).items() if kind is Limit}
    rows = new_records(PackRow)
    for number, limit in enumerate(limits_of(view(PackRow, rows))):
        limit.a = number
    np.testing.assert_array_equal([rows[name]["a"].item() for name in LIMITS], range(len(LIMITS)))


def test_each_pack_alarm_has_an_event_and_each_cause_a_criterion_and_advice():
    assert {kind.published for kind in PACK_EVENTS} == set(get_type_hints(PackAlarms))
    assert set(CRITERIA) == set(ADVICE) == set(Cause) - {Cause.NONE}
