"""The cell file's circuit, adjusted to an estimator's figures."""

import numpy as np
import pytest

from stream.blocks import Estimates
from stream.config.cell import load_cell
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import Cell, Shared, load_estimates
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, build_circuit, depletion, step_resistance
from stream.records import new_records, view


def test_a_cell_that_is_just_like_its_file_is_not_scaled_under_load_near_empty():
    circuit = build_circuit(load_cell("panasonic-18650pf"), 1.0)
    soc = np.array([0.35])
    branch_a = np.full(len(circuit.tau_s), 3.0)
    surface_soc = soc[0] - depletion(circuit, 0.0, branch_a)
    short_ohm, long_ohm = (step_resistance(circuit, surface_soc, 0.0, s) for s in (SHORT_STEP_S, LONG_STEP_S))
    assert short_ohm > 1.05 * step_resistance(circuit, soc[0], 0.0, SHORT_STEP_S)
    estimates = Estimates(
        soc[None], resistance_ohm=np.array([[short_ohm]]), resistance_10s_ohm=np.array([[long_ohm]])
    )
    cells = new_records(Cell)

    now = CellEstimates(circuit, estimates, 0, soc, np.zeros(1), 0.0, branch_a)
    load_estimates(circuit, now, cells, new_records(Cell), view(Shared, new_records(Shared)), branch_a)

    assert cells["scale"] == pytest.approx(1.0)
    assert cells["extra_ohm"] == pytest.approx(0.0, abs=1e-9)
