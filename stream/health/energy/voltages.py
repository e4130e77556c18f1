"""The cell model under an expected load, for many SOCs, many cells or many loads at once."""

import numpy as np

from stream.blocks import Array
from stream.compiled import lean_kernel
from stream.health.cell_model import Cell, cell_voltage
from stream.models.circuit import Circuit
from stream.records import Record, Records, dtype_of, new_records

FAST_BRANCH_S = 10.0  # a faster branch sees the sagged voltage of a peak, a slower one the usual voltage
DISCHARGED_HYSTERESIS = -1.0  # the state after a long discharge


class Point(Record):
    """One evaluation of the cell model. The last two fields are its results."""

    soc: float
    rise_k: float  # above the cell's present temperature
    loaded_v: float  # the mean cell's voltage under this load, which converts power to current
    usual_v: float  # the same under the mean load, for the slow branches
    rested_v: float
    sag_v: float


@lean_kernel
def _evaluate_points(
    circuit: Circuit,
    cells: Records,
    points: Records,
    power_w: Array,
    ceiling_a: float,
    scratch: Records,
    branch_a: Array,
) -> None:
    """Fill in each `Point`. The rows of `cells` and `power_w` are used in turn, over and over."""
    for j in range(len(points)):
        point: Point = points[j]
        load_w = power_w[j % len(power_w)]
        scratch[0] = cells[j % len(cells)]
        cell: Cell = scratch[0]
        cell.soc = point.soc
        cell.core_c += point.rise_k
        for k in range(len(branch_a)):
            branch_v = point.loaded_v if circuit.tau_s[k] < FAST_BRANCH_S else point.usual_v
            branch_a[k] = min(load_w[1 + k] / branch_v, ceiling_a)
        current_a = min(load_w[0] / point.loaded_v, ceiling_a)
        point.rested_v, point.sag_v = cell_voltage(
            circuit, cell, 0.0, DISCHARGED_HYSTERESIS, current_a, branch_a
        )


class LoadedModel:
    """The circuit in a car that draws no more than `ceiling_a`."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.ceiling_a = np.inf
        self._scratch_cell = new_records(Cell)
        self._branch_a = np.zeros(len(circuit.tau_s))

    def evaluate(
        self,
        cells: Records,
        soc: Array | float,
        rise_k: Array | float,
        power_w: Array,
        loaded_v: Array | float,
        usual_v: Array | float,
    ) -> Records:
        """A `Point` for each SOC, cell or load, whichever there are many of."""
        power_w = power_w.reshape(-1, power_w.shape[-1])
        points = np.empty(max(np.size(soc), len(cells), len(power_w)), dtype_of(Point))
        points["soc"] = soc
        points["rise_k"] = rise_k
        points["loaded_v"] = loaded_v
        points["usual_v"] = usual_v
        _evaluate_points(
            self.circuit, cells, points, power_w, self.ceiling_a, self._scratch_cell, self._branch_a
        )
        return points
