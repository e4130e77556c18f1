"""The car's own sessions in, a cell file out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.calibrate.checks import MAX_ERROR_SHARE, MAX_MISFIT_SHARE, MAX_TYPICAL_ERROR_V
from replay.calibrate.from_logs.cell_file import ocv_table, resistance_table
from replay.calibrate.from_logs.corrections import ResistanceShapes
from replay.calibrate.from_logs.held_back import HeldBack, Learner, Score, hold_back, mean_error_v, predict
from replay.calibrate.from_logs.learn import EFFORT, Learned, learn
from replay.calibrate.from_logs.model import Response
from replay.calibrate.from_logs.problem import most_telling
from replay.calibrate.from_logs.ranking import ABOVE_FULL_V, rank_sessions
from replay.calibrate.from_logs.rough import guess, is_flat
from replay.calibrate.from_logs.sessions import Session
from replay.calibrate.from_logs.shown import Shown, what_was_shown
from replay.calibrate.from_logs.spread import SpreadCurve, fit_spread
from replay.calibrate.from_logs.start import with_all_branches
from replay.calibrate.from_logs.stretches import Stretch, highest_rested_v, usable_stretches
from replay.calibrate.from_logs.wording import (
    KEPT_START,
    RESTS_USED,
    assumptions,
    left_out_notes,
    nothing_to_learn,
)
from replay.calibrate.model_error import STEEP_BELOW_SOC, slow_error_size, widened_error
from replay.calibrate.writing import rounded
from stream.config.cell import CellFile, ModelError, Ratings, load_cell
from stream.config.pack import Pack
from stream.config.schema import BUILT_IN, validate
from stream.errors import InputError
from stream.models.circuit import REFERENCE_C, build_circuit

FLAT_TOP_V = 3.7  # cells that rest above this are not LFP
MAX_GAIN_RATIO = 1.35  # a stretch whose drop under load is off by more than this contradicts the others
LEAST_SWING_V = 0.015  # of that drop, for the ratio to mean something
LEAST_SWINGS = 10  # readings with such a swing
NEAR_WORST_SHARE = 0.8  # stretches that miss by this share of the worst miss are left out with it
OWN_SCALE_STD = 0.04  # a vaguer capacity leaves the SOC as uncertain as a borrowed curve does
GENTLE_DROP_V = 0.07  # under a larger typical drop, slow relaxation can shift the curve by points of SOC
MISFIT = "the cell model that suits the other logs does not follow its voltages"
SURPLUS = "there are enough logs that move more charge"


@dataclass(frozen=True)
class LogFit:
    cell: CellFile
    pack: Pack  # as the user gave it
    start: CellFile  # the pack's, unless that is of another chemistry
    learned: Learned
    shown: Shown
    held_back: HeldBack
    start_scores: list[Score]  # the starting file's, on the same logs
    notes: list[str]  # what was left out
    spread: SpreadCurve | None = None  # the OCV, where only the cells' spread at rest has shown it
    kept_start: bool = False  # the fit was worse on held-back readings, so `cell` is the pack file's own


def fit_sessions(sessions: Sequence[Session], pack: Pack, name: str = "cell") -> LogFit:
    """Fit a cell file, starting from the pack's. Raises InputError if the sessions teach nothing."""
    nominal_ah = pack.size * pack.cell.capacity_ah
    left_out: dict[str, list[str]] = defaultdict(list)  # names, by reason
    stretches: list[Stretch] = []
    for session in sessions:
        found, reason = usable_stretches(session, nominal_ah)
        stretches += found
        if reason:
            left_out[reason].append(session.name)
    if not stretches:
        raise InputError(nothing_to_learn(left_out))

    starting = _starting_pack(sessions, pack, nominal_ah)
    spread = None if guess(stretches, starting.cell, nominal_ah).long else fit_spread(sessions, starting)
    reshaped = replace(starting, cell=spread.cell) if spread else starting
    start = with_all_branches(reshaped.cell)
    learner = partial(learn, cell=start, nominal_ah=nominal_ah, sensors=pack.settings.sensors)
    chosen = most_telling(stretches, guess(stretches, start, nominal_ah).capacity_ah, EFFORT)
    left_out[SURPLUS] = [each for each in _names(stretches) if each not in _names(chosen)]
    learned, misfits = _learn_from_agreeing(chosen, learner)
    used = [each.rows.stretch for each in learned.solution.responses]
    left_out[MISFIT] = [f"part of {each}" if each in _names(used) else each for each in misfits]

    held_back = hold_back(used, learned, learner)
    shown = replace(what_was_shown(learned, starting), spread_soc=spread.soc_range if spread else None)
    start_scores = _start_scores(learned, used, pack)
    scored = {score.name for score in held_back.scores}
    before_v = mean_error_v([score for score in start_scores if score.name in scored])
    kept_start = mean_error_v(held_back.scores) > before_v
    if kept_start:
        cell = pack.cell.model_copy(update={"name": name, "assumed": [KEPT_START, *pack.cell.assumed]})
    else:
        error = _model_error(held_back, learned, shown, starting.cell)
        cell = _cell_file(name, reshaped, learned, shown, error)
        cell = cell.model_copy(update={"replaces_capacity_ah": pack.settings.cell_capacity_ah})
    notes = left_out_notes(left_out) + [RESTS_USED] * bool(spread)
    return LogFit(
        cell, pack, starting.cell, learned, shown, held_back, start_scores, notes, spread, kept_start
    )


def _names(stretches: Sequence[Stretch]) -> list[str]:
    return list(dict.fromkeys(each.session.name for each in stretches))


def _starting_pack(sessions: Sequence[Session], pack: Pack, nominal_ah: float) -> Pack:
    """The pack itself, or with the nearest built-in cell if its own is plainly of another chemistry."""
    top_v = highest_rested_v(sessions, nominal_ah)
    too_low = top_v > pack.cell.voltage_max_v + ABOVE_FULL_V
    if not too_low and (is_flat(pack.cell) or top_v > FLAT_TOP_V):
        return pack
    ranking = rank_sessions(sessions, pack)
    if too_low and not ranking.matches[0].possible:
        raise InputError(f"{pack.path}: {ranking.sentence}")
    nearest = load_cell(BUILT_IN / "cells" / f"{ranking.matches[0].name}.toml")
    if not too_low and not (ranking.decided and is_flat(nearest)):
        return pack
    settings = pack.settings.model_copy(update={"cell_capacity_ah": nominal_ah / pack.settings.parallel})
    return replace(pack, cell=nearest.model_copy(update={"ratings": Ratings()}), settings=settings)


def _learn_from_agreeing(stretches: Sequence[Stretch], learner: Learner) -> tuple[Learned, list[str]]:
    """Fit, and fit again without the stretches that contradict the rest. Also returns their logs' names."""
    kept = list(stretches)
    dropped: list[Stretch] = []
    while True:
        learned = learner(kept)
        misfits = {id(each.rows.stretch): _misfit(each) for each in learned.solution.responses}
        worst = max(misfits.values())
        if worst < 1.0:
            return learned, _names(dropped)
        # A gross misfit drags the others with it, so the lesser ones are judged again without it.
        limit = max(1.0, NEAR_WORST_SHARE * worst)
        dropped += [each for each in kept if misfits.get(id(each), 0.0) >= limit]
        kept = [each for each in kept if misfits.get(id(each), 0.0) < limit]
        dropped_ah, kept_ah = (sum(each.span_ah for each in group) for group in (dropped, kept))
        if len(dropped) >= len(kept) and dropped_ah >= MAX_MISFIT_SHARE * (dropped_ah + kept_ah):
            raise InputError(
                f"{', '.join(_names(dropped))}: the fit cannot follow these voltages, so nothing was "
                "written. Check that all logs are of one pack, and that `packlens replay` finds no sensor "
                "fault in them. A drive well above empty would settle it."
            )


def _misfit(response: Response) -> float:
    """How badly the model misses a stretch. From 1 up, it is left out."""
    error_v = response.error_v
    allowed_v = MAX_TYPICAL_ERROR_V + MAX_ERROR_SHARE * np.median(np.abs(response.drop_v))
    misfit = np.median(np.abs(error_v)) / allowed_v
    swing_v = response.drop_v - np.median(response.drop_v)
    if np.count_nonzero(swung := np.abs(swing_v) > LEAST_SWING_V) >= LEAST_SWINGS:
        gain = 1.0 - np.median((error_v - np.median(error_v))[swung] / swing_v[swung])
        misfit = max(misfit, abs(np.log(max(gain, 1e-3))) / np.log(MAX_GAIN_RATIO))
    return float(misfit)


def _start_scores(learned: Learned, stretches: Sequence[Stretch], pack: Pack) -> list[Score]:
    """Run the starting file as it is, at the pack file's size."""
    circuit = build_circuit(pack.cell, pack.size)
    model = learned.solution.model
    model = replace(
        model, circuit=circuit, ohm_ratio=1.0, shapes=ResistanceShapes(circuit.tau_s, np.array([REFERENCE_C]))
    )
    unchanged = replace(learned.solution, model=model, shared=model.no_change())
    return [Score.of(each) for each in predict(unchanged, stretches)]


def _model_error(held_back: HeldBack, learned: Learned, shown: Shown, start: CellFile) -> ModelError:
    error_v, load_v, soc = (
        np.concatenate([getattr(score, name) for score in held_back.scores] or [np.zeros(0)])
        for name in ("error_v", "load_v", "soc")
    )
    judged = soc > STEEP_BELOW_SOC
    measured = np.array([start.error.rest_v, start.error.load_fraction])
    if len(soc):
        measured = slow_error_size(error_v, load_v, (judged if judged.any() else ~judged).astype(float))
    # Each log's starting SOC is fitted, so an OCV that is off by the same everywhere does not show in it.
    if learned.curve_fitted:
        measured[0] = np.hypot(measured[0], shown.curve_std_v)
    else:
        measured[0] = max(measured[0], start.error.rest_v)
    error = widened_error(measured, driven=shown.driven, at_one_temperature=shown.one_temperature)
    # Unless the logs come near both full and empty, the starting curve decides which SOC a voltage means.
    borrowed = shown.another_cell or shown.spread_soc is not None or start.error.borrowed_ocv
    if learned.placement is not None and learned.capacity_fitted:
        drop_v = np.median(np.abs(np.concatenate([each.drop_v for each in learned.solution.responses])))
        borrowed = bool(learned.placement.capacity_std > OWN_SCALE_STD or drop_v > GENTLE_DROP_V)
    return error.model_copy(update={"borrowed_ocv": borrowed})


def _cell_file(name: str, pack: Pack, learned: Learned, shown: Shown, error: ModelError) -> CellFile:
    start = pack.cell
    settings = pack.settings
    solution = learned.solution
    scale = pack.size / settings.parallel
    ratings = {key: value and rounded(scale * value, 3) for key, value in start.ratings}
    credit = f"Fitted to the logs of {settings.name}, starting from {start.name}. {start.credit}"
    values = {
        "name": name,
        "description": f"The typical cell of {settings.name}, with its share of the pack's joints",
        "credit": credit.strip(),
        "capacity_ah": rounded(solution.capacity_ah / settings.parallel, 4),
        "coulombic_efficiency": start.coulombic_efficiency,
        "voltage_min_v": shown.cut_off_v or start.voltage_min_v,
        "voltage_max_v": start.voltage_max_v,
        "tested_c": shown.range_c,
        "assumed": assumptions(learned, shown, pack),
        "ocv": ocv_table(solution, start) if learned.curve_fitted else start.ocv,
        "resistance": resistance_table(solution, start, settings.parallel),
        "error": error,
        "ratings": Ratings(**ratings),
    }
    return validate(CellFile, values, "The fit is unphysical, and nothing was written")
