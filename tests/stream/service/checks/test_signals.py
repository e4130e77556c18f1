"""The check of signals other than the battery's."""

import numpy as np
import pytest

from stream.blocks import Layout, Quantity, Readings
from stream.service.checks.signals import Signals
from tests.support.made_up import made_up_pack


def checked(values, *silent):
    signals = Signals(made_up_pack(), Layout(1, frozenset([*values, *silent])))
    zeros = np.zeros(len(values), np.int32)
    signals.add(Readings(zeros, np.array([*values], np.uint8), zeros, np.array([*values.values()])))
    return signals


@pytest.mark.parametrize(("latitude_deg", "verdicts"), [(0.0, ["warn"]), (51.48, ["ok", "ok"])])
def test_a_gps_that_sends_only_zeros_has_no_fix_but_one_at_greenwich_has(latitude_deg, verdicts):
    findings = list(checked({Quantity.LATITUDE: latitude_deg, Quantity.LONGITUDE: 0.0}).findings())

    assert [finding.verdict for finding in findings] == verdicts
    assert ("no fix" in findings[0].text) == (verdicts == ["warn"])


def test_a_fault_or_a_beacon_that_is_silent_is_not_missed():
    signals = checked({Quantity.CURRENT: 1.0}, Quantity.CAR_SIGNAL, Quantity.LAP)

    assert signals.complete and [finding.verdict for finding in signals.findings()] == ["ok"]
