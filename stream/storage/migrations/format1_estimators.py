"""Format 1 of the state of the papers' estimators. A user's own estimator keeps its names."""

from collections.abc import Sequence

import numpy as np

from stream.blocks import State
from stream.storage.migrations.fields import rename, split_rows

# The new name of each position in a format-1 array.
_REDUCED = ("k1", "k2", "resistor", "branch_1_a", "branch_2_a", "soc")
_FULL = ("k1", "k2", "i0", "cdl", "resistor", "faradaic_a", "branch_1_a", "branch_2_a", "soc")
_FILTER_STATES = {  # `mean` and `covariance`
    "ukf": _REDUCED,
    "ukf-randles": _FULL,
    "ekf": ("soc", "w", "r"),
    "bar-delta": ("soc", "d"),
    "rom-kalman": ("soc", "r", "b", "c"),
}
_CELL_FIELDS = {  # `mean`, in the estimators without a covariance
    "svsf": ("soc", "branch_a", "last_error_v"),
    "sr-rls": ("soc", "r0_ohm", "r1_ohm", "tau_s", "branch_a", "counted_ocv_v", "ocv_offset_v", "age_s"),
    "shell-svsf": ("soc", "extra_ohm", "last_error_v", "sustained_a"),
    "interconnected": ("soc", "fade", "log_speed", "log_resistivity", "smooth_fade", "adapted_s"),
}
_OPENING = ("begun", "u_v", "ohmic_v", "weight", "excess_error_v", "counted_soc", "elapsed_s")
_WINDOW = (
    "weight", "sum_a", "sum_v", "sum_open_v", "elapsed_s", "last_a", "last_v", "has_last", "rows",
    "spacing_s", "unexcited_s",
)  # fmt: skip
_MODE = ("soc", "variance", "last_error_v", "probability")
_NOTES = (
    "temperature_c", "last_error_v", "noise_variance", "rested_s", "rest_soc", "rest_variance", "counted_soc",
)  # fmt: skip
_LOSSES = ("sei", "lam", "plating")
_EXPOSURE = ("sei", "lam", "plating", "plating_charge_ah", "margin_v", "margin_min_v")

_RENAMED = {
    "begun": "open_loop.started",
    "hysteresis": "open_loop.hysteresis",
    "started": "status.started",
    "waiting": "status.waiting",
    "reset_ticks": "status.reset_ticks",
    "bar_silent_s": "bar.silent_s",
    "bar_waiting": "bar.waiting",
    "aged_s": "calendar.aged_s",
    "plating_ticks": "exposure.event_ticks",
}
# Format 1 held these as floats.
_TYPES = {"difference.begun": np.bool_, "window.has_last": np.bool_, "window.rows": np.int64}


def migrate(state: State, estimator: str) -> State:
    state = dict(state)
    if estimator == "coulomb":
        rename(state, {"soc": "cell.soc", "unchecked": "cell.unchecked"})
    elif estimator in (*_FILTER_STATES, *_CELL_FIELDS, "rls", "imm-svsf"):
        _split_mean(state, estimator)
        _split_others(state)
        rename(state, _RENAMED)
        state.update({key: state[key].astype(kind) for key, kind in _TYPES.items() if key in state})
        if "status.started" in state:
            state["carried.capacity"] = state["carried.resistance"] = state["status.started"]
    return state


def _split_mean(state: State, estimator: str) -> None:
    if estimator in _FILTER_STATES:
        split_rows(state, "mean", "mean", _FILTER_STATES[estimator])
        _split_matrix(state, "covariance", _FILTER_STATES[estimator])
    elif estimator in _CELL_FIELDS:
        split_rows(state, "mean", "cell", _CELL_FIELDS[estimator])
    elif estimator == "rls":
        split_rows(state, "mean", "theta", ("soc", "w", "r"))
        rename(state, {"theta.soc": "soc"})
    else:
        split_rows(state, "mean", "mean", ("soc",))
        rename(state, {"mean.soc": "soc"})


def _split_others(state: State) -> None:
    """Each of these names had one layout in all the estimators that used it."""
    split_rows(state, "bar_mean", "bar_mean", _REDUCED)
    _split_matrix(state, "bar_covariance", _REDUCED)
    _split_matrix(state, "rls_matrix", ("w", "r"))
    split_rows(state, "opening", "difference", _OPENING)
    split_rows(state, "window", "window", _WINDOW)
    split_rows(state, "swing", "recent", ("current_a", "error_v"))
    split_rows(state, "notes", "cell", _NOTES)
    split_rows(state, "exposure", "exposure", _EXPOSURE)
    if "idle_s" in state:  # it was (cells, 1)
        state["idle_s"] = state["idle_s"].reshape(-1)
    if "losses" in state:  # it was (losses, cells)
        state["losses"] = state["losses"].T
        split_rows(state, "losses", "losses", _LOSSES)
    if "modes" in state:  # it was (cells, modes, fields)
        modes = state.pop("modes")
        state.update({f"modes.{name}": modes[..., column] for column, name in enumerate(_MODE)})


def _split_matrix(state: State, key: str, names: Sequence[str]) -> None:
    """Turn (cells, L, L) into `key.row.column` for each pair of names."""
    if key in state:
        matrices = state.pop(key)
        for i, row in enumerate(names):
            state.update({f"{key}.{row}.{column}": matrices[:, i, j] for j, column in enumerate(names)})
