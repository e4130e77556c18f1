"""Between the filters' states, which are relative to the cell file, and `Learned`, in Ah and ohms.

With Q, s and l the cell file's capacity and its 0.3 s and 10 s resistances at the reference point:

    capacity = Q / (q + dq)
    R        = s (1 + a + dr) + s j
    R_10s    = R + (l - s) (1 + a + p + dp)
"""

import numpy as np

from stream.blocks import Array
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.initialise import forget_cell_health, forget_pack_health
from stream.estimators.adaptive.publish import MIN_FACTOR, RELATIVE_OHM_FLOOR
from stream.estimators.adaptive.states import CellState, PackState
from stream.estimators.learned import REFERENCE_C, REFERENCE_SOC, Learned
from stream.models.circuit import LONG_STEP_S, step_resistance

# A learned variance includes floors, such as the sensor's gain error, which the filters' states leave out.
# A floor may have been smaller when the variance was learned, so adopting keeps at least this share of it.
MIN_VARIANCE_SHARE = 0.1


class PhysicalUnits:
    """Reads and writes one estimator's memory in physical units."""

    def __init__(self, filters: Filters) -> None:
        self._filters = filters
        self._memory = filters.memory
        self._noise = filters.noise
        self._capacity_ah = filters.circuit.capacity_ah
        self._short_ohm = filters.work.joint_ohm
        long_ohm = step_resistance(filters.circuit, REFERENCE_SOC, REFERENCE_C, LONG_STEP_S)
        self._lagging_ohm = long_ohm - self._short_ohm
        self._resistance_floor = (RELATIVE_OHM_FLOOR * filters.noise.cell_resistance_std) ** 2

    def learned(self) -> Learned:
        x = self._memory.pack_x
        p = self._memory.pack_p
        cell_x = self._memory.cell_x
        cell_p = self._memory.cell_p
        q = PackState.INVERSE_CAPACITY
        a = PackState.RESISTANCE
        j = PackState.JOINT
        dq = CellState.INVERSE_CAPACITY
        dr = CellState.RESISTANCE

        inverse = np.maximum(x[q] + cell_x[:, dq], MIN_FACTOR)
        capacity_ah = self._capacity_ah / inverse
        capacity_variance = (p[q, q] + cell_p[:, dq, dq]) / inverse**2

        factor = np.maximum(1.0 + x[a] + cell_x[:, dr] + x[j], MIN_FACTOR)
        cell_variance = cell_p[:, dr, dr] + self._resistance_floor
        pack_variance = max(p[a, a] + 2.0 * p[a, j] + p[j, j], 0.0)
        resistance_variance = (pack_variance + cell_variance) / factor**2
        lagging_factor = 1.0 + x[a] + x[PackState.POLARISATION] + cell_x[:, CellState.POLARISATION]
        resistance_ohm = self._short_ohm * factor
        offset, offset_variance = self._soc_offsets()
        return Learned(
            capacity_ah=capacity_ah,
            capacity_std_ah=capacity_ah * np.sqrt(capacity_variance + self._noise.gain_std**2),
            capacity_relative_std=np.sqrt(cell_p[:, dq, dq]) / inverse,
            resistance_ohm=resistance_ohm,
            resistance_std_ohm=resistance_ohm * np.sqrt(resistance_variance + self._noise.gain_std**2),
            resistance_relative_std=np.sqrt(cell_variance) / factor,
            resistance_10s_ohm=resistance_ohm + self._lagging_ohm * np.maximum(lagging_factor, MIN_FACTOR),
            joint_ohm=np.full(len(cell_x), self._short_ohm * x[j]),
            soc_offset=offset,
            soc_offset_std=np.sqrt(offset_variance),
        )

    def adopt(self, learned: Learned) -> None:
        """Replace the capacities and resistances. One that is unknown goes back to its prior."""
        x = self._memory.pack_x
        held_inverse = float(x[PackState.INVERSE_CAPACITY])
        held_factor = float(1.0 + x[PackState.RESISTANCE] + x[PackState.JOINT])
        forget_pack_health(self._filters)
        forget_cell_health(self._filters, np.ones(len(learned.capacity_ah), dtype=bool))
        self._adopt_capacity(learned, held_inverse)
        self._adopt_resistance(learned, held_factor)

    def baseline(self) -> Learned | None:
        baseline = self._memory.baseline
        if not baseline["is_set"].any():
            return None
        return Learned.of(
            len(baseline),
            capacity_ah=self._capacity_ah / baseline["inverse_capacity"],
            resistance_ohm=self._short_ohm * (baseline["resistance_factor"] + baseline["joint"]),
            joint_ohm=self._short_ohm * baseline["joint"],
        )

    def set_baseline(self, given: Learned) -> None:
        """Where a value is unknown, the cell file stays the reference."""
        baseline = self._memory.baseline
        total = given.resistance_ohm / self._short_ohm
        joint = np.where(np.isfinite(total), _or(given.joint_ohm / self._short_ohm, 0.0), 0.0)
        baseline["is_set"] = True
        baseline["inverse_capacity"] = _or(self._capacity_ah / given.capacity_ah, 1.0)
        baseline["resistance_factor"] = _or(total - joint, 1.0)
        baseline["joint"] = joint

    def _soc_offsets(self) -> tuple[Array, Array]:
        """Each cell's dz once the pack is at the reference SOC, and its variance. NaN if it has no SOC."""
        memory = self._memory
        watch = self._filters.watch
        dz = CellState.SOC
        dq = CellState.INVERSE_CAPACITY
        p = memory.cell_p
        if watch.socs_pending and watch.pack_soc == REFERENCE_SOC:  # adopted, and not yet compared
            known = np.isfinite(memory.fingerprints["soc"])
            return memory.fingerprints["soc"].copy(), np.where(
                known, memory.fingerprints["soc_variance"], np.nan
            )
        move = (REFERENCE_SOC - memory.pack_x[PackState.SOC]) / memory.pack_x[PackState.INVERSE_CAPACITY]
        known = self._filters.placed_cells() & (len(p) > 1)
        offset = memory.cell_x[:, dz] + move * memory.cell_x[:, dq]
        variance = np.maximum(p[:, dz, dz] + 2.0 * move * p[:, dz, dq] + move**2 * p[:, dq, dq], 0.0)
        return np.where(known, offset, np.nan), np.where(known, variance, np.nan)

    def _adopt_capacity(self, learned: Learned, held: float) -> None:
        inverse = self._capacity_ah / learned.capacity_ah
        pack = _mean(inverse, 1.0)
        self._memory.pack_x[PackState.INVERSE_CAPACITY] = pack
        self._memory.cell_x[:, CellState.INVERSE_CAPACITY] = _or(inverse - pack, 0.0)
        self._set_cell_variance(CellState.INVERSE_CAPACITY, (learned.capacity_relative_std * inverse) ** 2)
        self._set_pack_variance(
            [PackState.INVERSE_CAPACITY],
            inverse,
            held,
            learned.capacity_std_ah / learned.capacity_ah,
            learned.capacity_relative_std,
        )

    def _adopt_resistance(self, learned: Learned, held: float) -> None:
        x = self._memory.pack_x
        cell_x = self._memory.cell_x
        factor = learned.resistance_ohm / self._short_ohm
        if not np.isfinite(factor).any():
            return
        pack = _mean(factor, 1.0)
        x[PackState.JOINT] = _mean(learned.joint_ohm / self._short_ohm, 0.0)
        x[PackState.RESISTANCE] = pack - 1.0 - x[PackState.JOINT]
        cell_x[:, CellState.RESISTANCE] = _or(factor - pack, 0.0)
        if self._lagging_ohm > 0.0:
            lagging_factor = (learned.resistance_10s_ohm - learned.resistance_ohm) / self._lagging_ohm
            polarisation = lagging_factor - 1.0 - x[PackState.RESISTANCE]
            x[PackState.POLARISATION] = _mean(polarisation, 0.0)
            cell_x[:, CellState.POLARISATION] = _or(polarisation - x[PackState.POLARISATION], 0.0)

        cell_variance = (learned.resistance_relative_std * factor) ** 2
        self._set_cell_variance(CellState.RESISTANCE, _less_floor(cell_variance, self._resistance_floor))
        self._set_pack_variance(
            [PackState.RESISTANCE, PackState.JOINT],
            factor,
            held,
            learned.resistance_std_ohm / learned.resistance_ohm,
            learned.resistance_relative_std,
        )

    def _set_cell_variance(self, state: int, variance: Array) -> None:
        """Scale one state's row and column in each cell's covariance, which keeps the correlations."""
        cell_p = self._memory.cell_p
        if len(cell_p) > 1:
            scale = _or(np.sqrt(variance / cell_p[:, state, state]), 1.0)[:, None]
            cell_p[:, state, :] *= scale
            cell_p[:, :, state] *= scale

    def _set_pack_variance(
        self, states: list[int], values: Array, held: float, total_std: Array, relative_std: Array
    ) -> None:
        """Set the variance of the sum of some pack states, as a measurement of that sum would.

        `values` are the cells' values over the cell file's. Both standard deviations are fractions of them.
        `held` is the pack's value that this filter had before.
        """
        p = self._memory.pack_p
        common = total_std**2
        if len(values) > 1:
            common = np.maximum(common - _or(relative_std, 0.0) ** 2, 0.0)
        ph = p[:, states].sum(axis=1)
        prior = ph[states].sum()
        variance = _mean(_less_floor(common, self._noise.gain_std**2) * values**2, prior)
        # A value that the data hardly constrained came from the old cell file. Widen it to reach this one.
        from_prior = min(_mean(common, prior) / prior, 1.0)
        # One that the filter held already came from this file, and must not be widened again in every run.
        value = _mean(values, 1.0)
        variance += (from_prior * min(abs(value - 1.0), abs(value - held))) ** 2
        p -= np.outer(ph, ph) * (prior - variance) / prior**2


def _or(values: Array, default: float) -> Array:
    """Put a default where a value is unknown."""
    return np.where(np.isfinite(values), values, default)


def _mean(values: Array, default: float) -> float:
    """The mean of the known values, or a default if there are none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else default


def _less_floor(variance: Array, floor: float) -> Array:
    return np.maximum(variance - floor, MIN_VARIANCE_SHARE * variance)
