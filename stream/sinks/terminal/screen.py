"""The terminal view's picture of one scene."""

import math
import textwrap
from dataclasses import replace
from itertools import dropwhile, zip_longest

from rich.text import Text

from stream.events import Event
from stream.names import printable
from stream.run_time import format_run_time
from stream.sinks.display.cells import grids
from stream.sinks.display.figures import figures
from stream.sinks.display.figures.figure import Figure
from stream.sinks.display.headline import Headline, headline
from stream.sinks.display.links import links
from stream.sinks.display.numbers import show
from stream.sinks.display.scene import STALE_S, Scene
from stream.sinks.terminal.grid import draw_grid, fit_shape

# Blue, orange and red. For colour-blind readers, each always comes with a word or a sign.
GOOD = "#56b4e9"
CAUTION = "#e69f00"
BAD = "#ff6e4a"
TONES = {"": "", "good": GOOD, "caution": CAUTION, "bad": BAD}
SEVERITY_STYLES = {"info": "", "warning": CAUTION, "critical": f"bold {BAD}", "cleared": GOOD}
LEAST_EVENT_LINES = 3
PINNED_ALARMS = 3
EVENT_INDENT = 19
FIGURE_WIDTH = 56  # the least that holds most remarks beside their figures
LABEL_WIDTH = 21
VALUE_WIDTH = 11
LEAST_GRID_WIDTH = 40


def draw(scene: Scene, width: int, height: int, age_s: float = 0.0, note: str = "") -> Text:
    """`age_s` is the time since the battery was heard. `note` goes into the last line."""
    footer = _footer(scene, note)
    lines = [
        _heading(scene, width),
        _headline(scene, age_s, width),
        *_alarms(scene, width, 3 if height >= 30 else 1),
    ]
    lines += [*[Text()] * (height >= 30), *_figures(figures(scene), width), Text()]
    lines += _grids(scene, width, height - len(lines) - len(footer) - LEAST_EVENT_LINES - 1)
    room = height - len(lines) - len(footer) - 1
    if room > 0:
        event_lines = [line for event in scene.events[-room:] for line in _wrapped(event, width)]
        # Drop continuation lines whose event's first line has scrolled off.
        event_lines = (
            list(dropwhile(lambda line: line.plain.startswith(" " * EVENT_INDENT), event_lines[-room:]))
            or event_lines[:room]
        )
        lines += [Text(), *(event_lines or [Text(" No events", "dim")])]
    lines = (lines + [Text()] * height)[: max(0, height - len(footer))] + footer
    for line in lines:
        line.truncate(width, overflow="ellipsis", pad=True)
    return Text("\n", no_wrap=True, end="").join(lines)


def event_line(event: Event) -> Text:
    return Text.assemble(
        (f" {format_run_time(event.time_s):>7}  ", "dim"),
        (f"{event.severity:<8} ", SEVERITY_STYLES[event.severity]),
        printable(event.message),
    )


def _wrap(message: str, width: int, lines: int) -> list[str]:
    room = max(20, width - EVENT_INDENT - 1)
    return textwrap.wrap(printable(message), room, max_lines=lines, placeholder=" …") or [""]


def _wrapped(event: Event, width: int) -> list[Text]:
    first, *more = _wrap(event.message, width, 2)
    return [event_line(replace(event, message=first)), *(Text(" " * EVENT_INDENT + line) for line in more)]


def summary_line(scene: Scene) -> str:
    """Say the main figures in one line, for a log."""
    row = scene.row
    return (
        f" {format_run_time(scene.time_s):>7}  SOC {show(row['soc'], '.1%')}, "
        f"{show(row['voltage_v'], '.0f')} V, {show(row['current_a'], '.1f')} A, "
        f"{show(row['temperature_max_c'], '.0f')} °C, {show(row['energy_left_kwh'], '.2f')} kWh left, "
        f"weakest cell {show(row['weakest_cell'], '.0f')}"
    )


def _heading(scene: Scene, width: int) -> Text:
    name = printable(scene.pack.settings.name)
    left = Text.assemble((f" {name}", "bold"), (f"  {printable(scene.run)}", "dim"))
    right = "" if scene.results is None else f"{format_run_time(scene.time_s)} "
    left.truncate(max(1, width - len(right)), overflow="ellipsis", pad=True)
    return left.append(right, "bold")


def _headline(scene: Scene, age_s: float, width: int) -> Text:
    words, detail, tone = headline(scene)
    if scene.results is not None and age_s > STALE_S:
        since = f" for {age_s:.0f} s" if math.isfinite(age_s) else ""
        words, detail, tone = Headline(
            "STALE", f"No battery data{since}. The figures below are old.", "caution"
        )
    line = Text(style=f"#000000 on {TONES[tone]}" if tone else "reverse")
    line.append(f" {words}", "bold").append(f"   {detail}")
    line.truncate(width, overflow="ellipsis", pad=True)
    return line


def _alarms(scene: Scene, width: int, lines_each: int) -> list[Text]:
    """Pin the critical alarms that are on, or else the last one, so that no warning scrolls them away."""
    pinned = [alarm for alarm in scene.alarms if alarm.is_on] or list(scene.alarms[-1:])
    pinned.reverse()
    pinned.sort(key=lambda alarm: not alarm.tells_why_stopped)
    lines = []
    for alarm in pinned[:PINNED_ALARMS]:
        style = BAD if alarm.is_on else ""
        first, *more = _wrap(alarm.message, width, lines_each)
        heading = f" {format_run_time(alarm.time_s):>7}  {'CRITICAL' if alarm.is_on else 'now over'} "
        lines.append(Text.assemble((heading, "bold"), first, style=style))
        lines += [Text(" " * EVENT_INDENT + line, style) for line in more]
    if len(pinned) > PINNED_ALARMS:
        lines.append(Text(f"{'':10}and {len(pinned) - PINNED_ALARMS} more critical alarms", f"bold {BAD}"))
    return lines


def _figures(shown: list[Figure], width: int) -> list[Text]:
    """Lay them out in rows. A narrow terminal gives up their alignment, to leave room for the remarks."""
    across = max(width // FIGURE_WIDTH, 2 if width >= 2 * LEAST_GRID_WIDTH else 1)
    entries = [_entry(figure, width // across) for figure in shown]
    return [Text().join(entries[first : first + across]) for first in range(0, len(entries), across)]


def _entry(figure: Figure, width: int) -> Text:
    aligned = width >= FIGURE_WIDTH
    entry = Text.assemble(
        (f" {figure.label:<{LABEL_WIDTH * aligned}} ", "dim"),
        (f"{figure.value:<{VALUE_WIDTH * aligned}}", f"bold {TONES[figure.tone]}"),
    )
    # Whole words only: half of a number would be another number.
    room = max(width - entry.cell_len - 1, 1)
    entry.append(f" {textwrap.shorten(figure.remark, room, placeholder='…', break_long_words=False)}")
    entry.truncate(width, overflow="ellipsis", pad=True)
    return entry


def _grids(scene: Scene, width: int, height: int) -> list[Text]:
    """Draw as many grids as fit with a number in each box, side by side and stacked, and the first always."""
    offered = grids(scene)
    if not offered:
        return []
    across = 1
    shapes = [fit_shape(offered[0], width, height)]
    for columns, stacked in ((4, 1), (2, 2), (1, 4), (3, 1), (1, 3), (2, 1), (1, 2)):
        room = (width // columns, (height + 1) // stacked - 1)
        if columns * stacked > len(offered) or room[0] < LEAST_GRID_WIDTH or room[1] < 2:
            continue
        candidates = [fit_shape(grid, *room) for grid in offered[: columns * stacked]]
        if all(shape.box_width >= 4 for shape in candidates):
            shapes = candidates
            across = columns
            break
    drawn = [draw_grid(grid, shape) for grid, shape in zip(offered, shapes, strict=False)]
    lines: list[Text] = []
    for first in range(0, len(drawn), across):
        lines += [Text()] * bool(lines)
        for row in zip_longest(*drawn[first : first + across]):
            parts = [part or Text() for part in row]
            for part in parts:
                part.truncate(width // across, pad=True)
            lines.append(Text().join(parts))
    return lines


def _footer(scene: Scene, note: str) -> list[Text]:
    line = Text()
    for text, tone in links(scene.status):
        line.append(f" {text} ", TONES[tone] or "dim")
    if note:
        line.append(f" {note}")
    return [line] if line else []
