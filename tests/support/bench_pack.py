"""Resistor cells with known estimates, for testing the answers apart from any estimator."""

from dataclasses import replace

import numpy as np

from stream.blocks import Estimates, Layout, Quantity
from stream.config.cell import CellFile
from stream.health.assessor import Assessor
from stream.records import flatten
from stream.sampling.aligned import aligned_ticks
from tests.support.made_up import made_up_cell, made_up_pack

OHM = 0.02
CAPACITY_AH = 3.0
EMPTY_V = 3.0
SPAN_V = 1.2  # from empty to full


def resistor_cell():
    """V = 3.0 + 1.2 z - 0.02 I, so that every answer can be worked out by hand."""
    values = made_up_cell().model_dump()
    values["ocv"]["voltage_v"] = [EMPTY_V + SPAN_V * soc for soc in values["ocv"]["soc"]]
    values["resistance"].update(series_ohm=[[OHM, OHM]], branch_ohm=[[[1e-9, 1e-9]]] * 4)
    return CellFile.model_validate({**values, "voltage_min_v": EMPTY_V, "ratings": {"mass_kg": 0.07}})


def assessor_for(cells=6, *, speed=False, sends=(), representative=None, mapped=False, **settings):
    quantities = frozenset({Quantity.CURRENT, Quantity.CELL_VOLTAGE, *([Quantity.SPEED] * speed), *sends})
    layout = Layout(
        1 if representative else cells, quantities, representative, (), tuple(range(cells * mapped))
    )
    return Assessor(made_up_pack(resistor_cell(), series=cells, **settings), layout)


def with_state(assessor, stored):
    """Load each stored value into the field of its name."""
    fields = flatten(assessor.state)
    for name, values in flatten(stored).items():
        fields[name][...] = values
    return assessor


def run_of(
    current_a, soc, *, capacity_ah=CAPACITY_AH, ohm=OHM, temperature_c=25.0, std=0.002, dt_s=0.1, **signals
):
    """The ticks and exact estimates of cells that start at `soc`.

    `std` is the estimates' relative standard deviation. Other keywords replace fields of the ticks.
    """
    current_a = np.asarray(current_a, dtype=float)
    soc = np.asarray(soc) - np.cumsum(current_a)[:, None] * dt_s / 3600 / np.asarray(capacity_ah)
    ones = np.ones_like(soc)
    ticks = aligned_ticks(current_a, EMPTY_V + SPAN_V * soc - current_a[:, None] * ohm, temperature_c, dt_s)
    estimates = Estimates(
        soc=soc,
        soc_std=std * ones,
        capacity_ah=capacity_ah * ones,
        capacity_std_ah=std * ones * capacity_ah,
        resistance_ohm=ohm * ones,
        resistance_std_ohm=std * ones * ohm,
    )
    return replace(ticks, **signals), estimates


def rows_of(block, rows):
    arrays = {name: value[rows] for name, value in vars(block).items() if isinstance(value, np.ndarray)}
    return replace(block, **arrays)


def events_of(assessment):
    return [(event.kind, event.severity, event.cell) for event in assessment.events]
