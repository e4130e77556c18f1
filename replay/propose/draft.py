"""A proposed pack file, and its text."""

import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

import tomlkit

WIDTH = 100
_ONE_ENTRY_A_LINE = ("signals.states", "signals.faults")


class Hex(int):
    """A number that is written in hexadecimal."""


@dataclass
class Line:
    value: Any
    remark: str = ""  # what was found
    check: str = ""  # what is a guess, and how to confirm it
    active: bool = True  # false writes it as a comment


@dataclass
class Draft:
    """Settings by dotted key, in the order in which they are written."""

    heading: str
    lines: dict[str, Line] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)  # for the terminal only

    @property
    def checks(self) -> list[str]:
        return [f"{key}: {line.check}" for key, line in self.lines.items() if line.check and line.active]

    def values(self) -> dict[str, Any]:
        """The settings as a pack file's parser would give them."""
        values: dict[str, Any] = {}
        for key, line in self.lines.items():
            table, _, name = key.rpartition(".")
            if line.active:
                (values.setdefault(table, {}) if table else values)[name] = _short(line.value)
        return values

    def text(self) -> str:
        rows = _comment(self.heading)
        for table in ("", "bus", "signals", "log", "sensors"):
            lines = {key: line for key, line in self.lines.items() if key.rpartition(".")[0] == table}
            rows += ["", f"[{table}]"] if table and lines else []
            for key, line in lines.items():
                setting = (
                    f"{'' if line.active else '# '}{key.rpartition('.')[2]} = {_toml(_short(line.value))}"
                )
                if line.active and key in _ONE_ENTRY_A_LINE and len(setting) > WIDTH:
                    entries = "".join(f"    {_toml(entry)},\n" for entry in _short(line.value))
                    setting = f"{key.rpartition('.')[2]} = [\n{entries}]"
                note = " ".join(filter(None, [line.remark, line.check and f"CHECK: {line.check}"]))
                if note and len(setting) + len(note) + 4 <= WIDTH:
                    rows.append(f"{setting}  {_comment(note)[0]}")
                else:
                    rows += [*_comment(note), setting]
        return "\n".join(rows) + "\n"


def printable(text: str) -> str:
    """Replace control characters, which could end a comment or act on a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _comment(text: str) -> list[str]:
    return [f"# {row}" for row in textwrap.wrap(printable(text), WIDTH - 2, break_on_hyphens=False)]


def _short(value: Any) -> Any:
    if isinstance(value, list):
        return [_short(item) for item in value]
    return value["signal"] if isinstance(value, dict) and list(value) == ["signal"] else value


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, str):
        if "\\" in value and "'" not in value and value.isprintable():
            return f"'{value}'"
        # Escapes that every TOML parser knows.
        escaped = value.replace("\\", "\\\\").replace('"', '\\"')
        return '"' + re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", escaped) + '"'
    if isinstance(value, Hex):
        return f"0x{value:02X}"
    return tomlkit.item(value).as_string()
