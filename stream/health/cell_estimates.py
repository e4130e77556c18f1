"""One tick's estimates in the same form for every estimator, beside the cell file's values."""

import numpy as np

from stream.blocks import Array, Estimates
from stream.compiled import lean_kernel
from stream.models.circuit import (
    LONG_STEP_S,
    SHORT_STEP_S,
    Circuit,
    core_temperature,
    depletion,
    ocv,
    step_resistance,
)

OCV_SLOPE_SPAN_SOC = 0.03  # the OCV's slope is taken over about the SOC that a 10 s limit draws
PLACEHOLDER_SOC = 0.5  # keeps the table look-ups finite for a cell without an estimate


@lean_kernel
def _look_up(
    circuit: Circuit,
    soc: Array,
    core_c: Array,
    branch_a: Array,
    short_ohm: Array,
    long_ohm: Array,
    ocv_v: Array,
    lower_ocv_v: Array,
) -> None:
    """Fill the last four arrays from the cell file."""
    for i in range(len(soc)):
        # An estimator's resistance holds the surface's depletion. Without it here, it would count twice.
        surface_soc = soc[i] - depletion(circuit, core_c[i], branch_a)
        short_ohm[i] = step_resistance(circuit, surface_soc, core_c[i], SHORT_STEP_S)
        long_ohm[i] = step_resistance(circuit, surface_soc, core_c[i], LONG_STEP_S)
        ocv_v[i] = ocv(circuit, soc[i], core_c[i])
        lower_ocv_v[i] = ocv(circuit, soc[i] - OCV_SLOPE_SPAN_SOC, core_c[i])


class CellEstimates:
    """Each array is (N,), with NaN for whatever the estimator lacks."""

    def __init__(
        self,
        circuit: Circuit,
        estimates: Estimates,
        t: int,
        soc: Array,
        temperature_c: Array,
        heat: float,
        branch_a: Array,
    ) -> None:
        """`soc` is the estimator's at tick `t`, with NaN for the cells that are left out."""
        self.soc = soc
        self.estimated = np.isfinite(self.soc)
        cells = len(self.soc)
        unknown = np.full(cells, np.nan)

        def column(name: str) -> Array:
            values = getattr(estimates, name, None)
            values = estimates.parameters.get(name) if values is None else values
            return unknown if values is None else np.where(self.estimated, values[t], np.nan)

        self.soc_std = column("soc_std")
        capacity_ah = column("capacity_ah")
        self.capacity_ah = np.where(capacity_ah > 0.0, capacity_ah, circuit.capacity_ah)
        self.capacity_std_ah = column("capacity_std_ah")
        self.short_ohm = column("resistance_ohm")
        self.long_ohm = column("resistance_10s_ohm")
        self.resistance_std_ohm = column("resistance_std_ohm")
        self.temperature_c = temperature_c
        self.core_c = core_temperature(temperature_c, heat, circuit.core_k)

        # The standard deviations of each cell's difference from its pack, as fractions.
        self.soc_relative_std = column("soc_relative_std")
        self.capacity_relative_std = column("capacity_relative_std")
        self.resistance_relative_std = column("resistance_relative_std")

        # The error of SOC that a wrong cell file adds. It is already inside `soc_std`.
        mismatch = estimates.shared.get("soc_mismatch_std")
        self.mismatch_soc = 0.0 if mismatch is None else float(np.fmax(mismatch[t], 0.0))

        # The cell file's values at each cell's SOC and temperature.
        self.file_short_ohm = np.empty(cells)
        self.file_long_ohm = np.empty(cells)
        self.ocv_v = np.empty(cells)
        self.lower_ocv_v = np.empty(cells)  # OCV_SLOPE_SPAN_SOC further down
        soc = np.where(self.estimated, self.soc, PLACEHOLDER_SOC)
        _look_up(
            circuit,
            soc,
            self.core_c,
            branch_a,
            self.file_short_ohm,
            self.file_long_ohm,
            self.ocv_v,
            self.lower_ocv_v,
        )
