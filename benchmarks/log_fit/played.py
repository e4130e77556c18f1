"""A replay's published columns, and their errors against what really came."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from replay.calibrate.from_logs.fit import LogFit
from stream.blocks import Array, Results
from stream.config.pack import Pack

CELL_COLUMNS = ("soc", "soc_std", "soh_resistance")


@dataclass(frozen=True)
class Played:
    time_s: Array
    pack: dict[str, Array]  # each (T,)
    cells: dict[str, Array]  # each (T, N)

    @classmethod
    def of(cls, blocks: Iterable[Results]) -> "Played":
        kept = [(each.time_s, each.pack, [each.cells[name] for name in CELL_COLUMNS]) for each in blocks]
        times_s, packs, cells = zip(*kept, strict=True)
        return cls(
            np.concatenate(times_s),
            {name: np.concatenate([each[name] for each in packs]) for name in packs[0]},
            dict(zip(CELL_COLUMNS, map(np.concatenate, zip(*cells, strict=True)), strict=True)),
        )

    def energy_errors(self, cut_off_s: float = np.inf, from_share: float = 0.0) -> tuple[Array, Array]:
        """The energy left's error and standard deviation over the total, from a share of that onward."""
        drawn_kwh = self.pack["energy_kwh"]
        total_kwh = drawn_kwh[self.time_s <= cut_off_s][-1]
        scored = (
            (drawn_kwh > from_share * total_kwh)
            & (self.time_s <= cut_off_s)
            & np.isfinite(self.pack["energy_left_kwh"])
        )
        error_kwh = self.pack["energy_left_kwh"] - (total_kwh - drawn_kwh)
        return error_kwh[scored] / total_kwh, self.pack["energy_left_std_kwh"][scored] / total_kwh


def with_fitted_cell(fit: LogFit) -> Pack:
    """The pack after the edit that `fit` asks for."""
    if fit.kept_start:
        return fit.pack
    return replace(
        fit.pack, cell=fit.cell, settings=fit.pack.settings.model_copy(update={"cell_capacity_ah": None})
    )


def energy_columns(error: Array, std: Array) -> list[str]:
    """The largest error, the mean one, and the share inside the interval."""
    return [
        f"{max(error, key=abs):+.1%}",
        f"{np.abs(error).mean():.1%}",
        f"{np.mean(np.abs(error) <= 2 * std):.0%}",
    ]


def capacity_text(fit: LogFit) -> str:
    placement = fit.learned.placement
    if placement is None or not fit.learned.capacity_fitted:
        return f"{fit.cell.capacity_ah:g}, kept"
    return f"{fit.cell.capacity_ah:g} ± {2 * placement.capacity_std:.0%}"
