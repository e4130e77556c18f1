"""The OCV's shape from the spread of a pack's cells at rest. It needs no current.

A cell that is fuller than its pack stays fuller by the same charge. On a wrong curve, that offset seems to
swell and shrink as the pack's SOC changes. The curve is stretched along the SOC axis until it no longer does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from replay.calibrate.from_logs.sessions import Session
from stream.blocks import Array, Mask
from stream.config.cell import CellFile
from stream.config.pack import Pack
from stream.learning.balance import USUAL_SLOPE_STD, level_weights
from stream.learning.curve import STRETCH_STD, stretches
from stream.learning.ledger import Ledger
from stream.learning.profile import solve

LEAST_OFFSET = 0.04  # a cell nearer to its pack than this shows less of the curve than of its own drift
LEAST_RANGE_SOC = 0.25  # of one folder's rests
DRIFT_SHARE = 0.05  # of an offset, between the rests of one folder
INDEPENDENT_CELLS = 4.0  # the cells of a board drift together, so all count as no more than this many
HELD_SOC = 0.05  # the width of the bands of SOC that are held back in turn
FOLDS = 3
LEAST_GAIN = 0.1  # the share by which the held-back error must fall
MOST_STRETCH = 0.6  # as a share: keeps the curve rising


@dataclass(frozen=True)
class SpreadCurve:
    cell: CellFile  # the starting file, with this curve
    soc_range: tuple[float, float]
    rests: int
    # The mean error of the cells' offsets at rests that were held back, in SOC.
    error_before: float
    error_after: float


class _Card(NamedTuple):
    """One folder's K rests. Its pack is taken to keep one balance, as it does over one SD card."""

    soc: Array  # (K,)
    weight: Array  # (K, N)
    columns: Array  # (K, N, 1 + stretches) each offset, and what each stretch adds to it
    cell_soc: Array  # those that count

    def residuals(self, fitted: Mask) -> Array:
        """The columns, less each cell's own offset and capacity as the `fitted` rests show them."""
        design = np.column_stack([np.ones(len(self.soc)), self.soc - self.soc.mean()])
        weight = self.weight * fitted[:, None]
        prior = np.diag([1.0, USUAL_SLOPE_STD**-2.0 * self.share])
        normal = np.einsum("ki,kn,kj->nij", design, weight, design) + prior
        terms = np.linalg.solve(normal, np.einsum("ki,kn,knm->nim", design, weight, self.columns))
        return self.columns - np.einsum("ki,nim->knm", design, terms)

    @property
    def share(self) -> float:
        return min(INDEPENDENT_CELLS / self.weight.shape[1], 1.0)


def fit_spread(sessions: Sequence[Session], pack: Pack) -> SpreadCurve | None:
    """None unless the curve clearly predicts held-back rests better than the pack's own."""
    folders = dict.fromkeys(each.folder for each in sessions)
    found = (_card([each for each in sessions if each.folder == folder], pack) for folder in folders)
    cards = [card for card in found if card is not None]
    if not cards:
        return None
    seen = np.concatenate([card.cell_soc for card in cards] + [card.soc for card in cards])
    low, high = float(seen.min()), min(float(seen.max()), 1.0)
    before = after = count = 0.0
    for fold in range(FOLDS):
        held = [np.floor(card.soc / HELD_SOC) % FOLDS == fold for card in cards]
        stretch = _stretch(cards, [~each for each in held], low, high)
        for card, rests in zip(cards, held, strict=True):
            residuals = card.residuals(~rests)[rests]
            weight = (card.weight[rests] > 0.0) * level_weights(card.soc, None)[rests, None]
            weight *= (card.weight[~rests] > 0.0).any(axis=0)
            before += (weight * np.abs(residuals[..., 0])).sum()
            after += (weight * np.abs(residuals @ np.r_[1.0, stretch])).sum()
            count += weight.sum()
    if not after < (1.0 - LEAST_GAIN) * before:
        return None
    stretch = _stretch(cards, [np.ones(len(card.soc), dtype=bool) for card in cards], low, high)
    soc = np.array(pack.cell.ocv.soc)
    moved = (stretches(np.clip(soc, low, high)) - stretches(np.array(low))) @ stretch
    if not (np.diff(soc + moved) > 0.0).all():
        return None
    ocv = pack.cell.ocv.model_copy(update={"soc": (np.round(soc + moved, 5) + 0.0).tolist()})
    rests = sum(len(card.soc) for card in cards)
    return SpreadCurve(
        pack.cell.model_copy(update={"ocv": ocv}), (low, high), rests, before / count, after / count
    )


def _card(sessions: Sequence[Session], pack: Pack) -> _Card | None:
    records = [replace(each.evidence, key=each.name) for each in sessions if each.evidence is not None]
    if not records:
        return None
    profile = solve(Ledger(records[0].cells, tuple(records)), pack)
    levels = profile.levels
    apart = np.abs(profile.balance.mean_offset) >= LEAST_OFFSET
    if not apart.any() or np.ptp(levels.soc) < LEAST_RANGE_SOC:
        return None
    known = np.isfinite(levels.offset[:, apart])
    offset = np.nan_to_num(levels.offset[:, apart])
    soc = levels.soc[:, None]
    variance = levels.offset_std[:, apart] ** 2 + (DRIFT_SHARE * profile.balance.mean_offset[apart]) ** 2
    weight = np.where(known, level_weights(levels.soc, None)[:, None] / variance, 0.0)
    by_capacity = profile.balance.likely_slope[apart] * (soc - soc.mean())
    columns = np.dstack([offset - by_capacity, stretches(soc + offset) - stretches(soc)])
    card = _Card(levels.soc, weight, columns, (soc + offset)[known])
    return card._replace(weight=weight * card.share)


def _stretch(cards: Sequence[_Card], fitted: Sequence[Mask], low: float, high: float) -> Array:
    """Each stretch, in its standard deviations. Offsets show no scale, so both ends stay where they are."""
    normal = sum(
        np.einsum("knm,kn,knl->ml", card.columns, card.weight * rests[:, None], card.residuals(rests))
        for card, rests in zip(cards, fitted, strict=True)
    ) + np.eye(1 + len(STRETCH_STD))
    covariance = np.linalg.inv(normal[1:, 1:])
    stretch = -covariance @ normal[1:, 0]
    span = stretches(np.array(high)) - stretches(np.array(low))
    stretch -= covariance @ span * (span @ stretch) / (span @ covariance @ span)
    return stretch / max(np.abs(stretch * STRETCH_STD).max() / MOST_STRETCH, 1.0)
