"""Made-up cells of constant resistances, driven by SciPy's filter and not by the product's model."""

import numpy as np
from scipy.signal import lfilter

from stream.config.cell import CellFile
from stream.estimators.registry import create_estimator
from stream.sampling.aligned import aligned_ticks
from tests.support.made_up import made_up_cell, made_up_pack


def cell_with_branches(series_ohm, branches):
    """The made-up cell with another circuit. `branches` maps each time constant to its resistance."""
    values = made_up_cell().model_dump(exclude_defaults=True)
    values["resistance"].update(
        tau_s=list(branches),
        series_ohm=[[series_ohm] * 2],
        branch_ohm=[[[ohm] * 2] for ohm in branches.values()],
    )
    return CellFile.model_validate(values)


def steps(count, seed=0, mean_a=3.0, spread_a=5.0, hold=20):
    """A current that jumps to a random level every `hold` ticks."""
    return np.repeat(np.random.default_rng(seed).normal(mean_a, spread_a, count // hold + 1), hold)[:count]


def drive(cell, current_a, soc=0.9, capacity=1.0, added_ohm=0.0, dt_s=0.1, noise_v=0.0):
    """(T, N) voltages and SOC. `soc`, `capacity` (a multiple) and `added_ohm` may differ by cell."""
    drawn = np.cumsum(current_a)[:, None] * dt_s / 3600 / cell.capacity_ah
    soc = np.atleast_1d(soc) - drawn / capacity + 0 * np.asarray(added_ohm)
    voltage_v = np.interp(soc, cell.ocv.soc, cell.ocv.voltage_v)
    voltage_v -= (cell.resistance.series_ohm[0][0] + np.asarray(added_ohm)) * current_a[:, None]
    for tau_s, ohm in zip(cell.resistance.tau_s, cell.resistance.branch_ohm, strict=True):
        decay = np.exp(-dt_s / tau_s)
        voltage_v -= ohm[0][0] * lfilter([1 - decay], [1, -decay], current_a)[:, None]
    return voltage_v + np.random.default_rng(1).normal(0, noise_v, voltage_v.shape), soc


def estimate(name, cell, current_a, voltage_v, dt_s=0.1, cross_check=False, **tuning):
    """The filter's own figures, unless `cross_check` is set."""
    pack = made_up_pack(cell, estimator=name, rate_hz=1 / dt_s, tuning={"cross_check": cross_check, **tuning})
    return create_estimator(pack, voltage_v.shape[1]).step(aligned_ticks(current_a, voltage_v, 25.0, dt_s))
