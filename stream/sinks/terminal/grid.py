"""One figure for every cell, as a coloured grid."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from rich.style import Style
from rich.text import Text

from stream.sinks.display.cells import PALETTE, SHADES, Grid

BARS = "▁▂▃▄▅▆▇█"
LABEL_WIDTH = 5
ROW_LENGTHS = (10, 20, 25, 30, 40, 50, 100, 150, 200)
ROOMY_BOX = 5  # holds a voltage with two decimals, and a mark


@dataclass(frozen=True)
class Shape:
    per_row: int
    box_width: int  # 1 holds a bar, and any other a number
    cells_per_box: int
    rows: int

    @property
    def width(self) -> int:
        return LABEL_WIDTH + self.per_row * self.box_width


def fit_shape(grid: Grid, width: int, height: int) -> Shape:
    """Choose the most detailed grid that fits under its title line."""
    rows = max(1, height - 1)
    cells = len(grid.values)
    # A voltage with fewer digits would be the same in every box.
    for box_width in (ROOMY_BOX, 1) if grid.unit == "V" else (ROOMY_BOX, 4, 3, 1):
        for per_row in ROW_LENGTHS:
            shape = Shape(min(per_row, cells), box_width, 1, math.ceil(cells / per_row))
            if shape.width <= width and shape.rows <= rows:
                return shape
    per_row = max(length for length in (1, *ROW_LENGTHS) if length == 1 or LABEL_WIDTH + length <= width)
    cells_per_box = math.ceil(cells / (per_row * rows))
    return Shape(per_row, 1, cells_per_box, math.ceil(cells / (per_row * cells_per_box)))


def draw_grid(grid: Grid, shape: Shape) -> list[Text]:
    """Draw a title line with the key, then the rows. A box of several cells shows the worst of them."""
    best, worst = grid.ends
    title = Text(f"{'':{LABEL_WIDTH}}").append(grid.title, "bold")
    title.append(f"  {best:.{grid.digits}f} ")
    for shade in range(0, SHADES, 3):
        title.append(BARS[shade * len(BARS) // SHADES], shade_style(shade, False, True))
    title.append(f" {worst:.{grid.digits}f}")
    if shape.cells_per_box > 1:
        title.append(f"  worst of each {shape.cells_per_box}", "dim")

    starts = np.arange(0, len(grid.values), shape.cells_per_box)
    boxes = (np.fmin if grid.low_is_bad else np.fmax).reduceat(grid.values, starts)
    marks = np.logical_or.reduceat(grid.marked, starts).tolist()
    shades = grid.shades(boxes).tolist()
    lines = [title]
    for box, (value, mark, shade) in enumerate(zip(boxes.tolist(), marks, shades, strict=True)):
        if box % shape.per_row == 0:
            lines.append(Text().append(f"{box * shape.cells_per_box + 1:>{LABEL_WIDTH - 1}} ", "dim"))
        if not math.isfinite(value):
            lines[-1].append(("!" if mark else "·").center(shape.box_width), "bold" if mark else "dim")
            continue
        if shape.box_width == 1:
            lines[-1].append(
                "!" if mark else BARS[shade * len(BARS) // SHADES], shade_style(shade, mark, True)
            )
        else:
            number = ("!" if mark else "") + _number(value, grid.digits, shape.box_width - 1)
            lines[-1].append(number.rjust(shape.box_width), shade_style(shade, mark, False))
    return lines


def _number(value: float, digits: int, width: int) -> str:
    forms = (f"{value:.{fewer}f}" for fewer in range(digits, -1, -1))
    return next((form for form in forms if len(form) <= width), "▲" if value > 0 else "▼")


@cache
def shade_style(shade: int, marked: bool, as_bar: bool) -> Style:
    colour, text = PALETTE[shade]
    if as_bar and not marked:
        return Style(color=colour)
    return Style(color=text, bgcolor=colour, bold=marked)
