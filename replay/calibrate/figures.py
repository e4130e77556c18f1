"""The plots that the pages of a fit are made of."""

from typing import Any

import numpy as np

from replay.report.page import OWN_TIME, Figure, plot_text
from stream.blocks import Array, Integers

MAX_POINTS = 1500


def line(name: str, x: Any, y: Any, **style: Any) -> dict[str, Any]:
    return {"name": plot_text(name), "x": np.round(x, 4), "y": np.round(y, 4), "mode": "lines", **style}


def figure(title: str, x: str, y: str, lines: list[dict[str, Any]], **y_axis: Any) -> dict[str, Any]:
    axes = {"xaxis": {"title": {"text": x}}, "yaxis": {"title": {"text": y}, **y_axis}}
    return {"data": lines, "layout": {"title": {"text": plot_text(title)}, **axes}}


def error_figure(title: str, time_s: Array, measured_v: Array, model_v: Array) -> Figure:
    """The measured and the modelled voltage, with all of their difference below them."""
    order = _with_extremes(np.argsort(time_s), measured_v - model_v)
    error_mv = np.round(1e3 * (measured_v - model_v)[order], 1)
    lines = [
        line("measured", time_s[order], measured_v[order]),
        line("model", time_s[order], model_v[order], line={"width": 1}),
        line("error", time_s[order], error_mv, yaxis="y2", line={"width": 1}),
    ]
    plot = figure(title, "", "V", lines, domain=[0.4, 1.0])
    plot["layout"]["yaxis2"] = {"title": {"text": "mV"}, "domain": [0.0, 0.33], "rangemode": "tozero"}
    plot["layout"]["xaxis"] = OWN_TIME | {"anchor": "y2"}
    return plot


def _with_extremes(order: Integers, error: Array) -> Integers:
    """Keep the rows with the least and the greatest error of each stretch, so that no peak is lost."""
    if len(order) <= MAX_POINTS:
        return order
    stretches = np.array_split(order, MAX_POINTS // 2)
    return np.concatenate([rows[sorted({error[rows].argmin(), error[rows].argmax()})] for rows in stretches])
