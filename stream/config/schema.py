"""What pack files and cell files share: reading TOML, checking it, and saying what is wrong."""

import os
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from stream.config.loose_toml import Ambiguous, mend
from stream.errors import InputError, suggest
from stream.text import read_text

BUILT_IN = Path(__file__).resolve().parents[2] / "dbc"
MAX_FILE_BYTES = 4 * 2**20
_VERBATIM = ("pattern",)  # keys whose spaces matter


class Section(BaseModel):
    """A table of a settings file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


Schema = TypeVar("Schema", bound=Section)


def built_in_names(folder: str) -> list[str]:
    """List the built-in files of one kind: "packs" or "cells"."""
    return sorted(path.stem for path in (BUILT_IN / folder).glob("*.toml"))


def find_path(name: str | Path, base: Path) -> Path:
    """Join a path from a settings file to `base`. One written on Windows also opens elsewhere."""
    path = base / os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    if os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        return path
    path = base / os.path.expanduser(str(name).replace("\\", "/"))  # noqa: PTH111
    found = Path(path.anchor)
    with suppress(OSError, ValueError):
        for part in path.parts[bool(path.anchor) :]:
            if not (found / part).exists():
                (part,) = [
                    entry.name for entry in found.iterdir() if entry.name.casefold() == part.casefold()
                ]
            found /= part
        return found
    return path


def first_file(name: str, folders: Sequence[Path]) -> Path | None:
    """Find a file by its path from any of several folders."""
    paths = [find_path(name, folder) for folder in folders]
    return next((path for path in paths if os.path.isfile(path)), None)  # noqa: PTH113


def locate(name: str | Path, folder: str, base: Path) -> Path | None:
    """Find a file by its path from `base`, or else by its built-in name in `folder`."""
    path = find_path(name, base)
    built_in = _plain_key(str(name)).replace("_", "-")
    if not os.path.isfile(path) and built_in in built_in_names(folder):  # noqa: PTH113
        return BUILT_IN / folder / f"{built_in}.toml"
    return path if os.path.exists(path) else None  # noqa: PTH110


def read_toml(path: Path, what: str, newest_format: int) -> dict[str, Any]:
    """Parse a settings file, refusing a format from a later release."""
    text = read_text(path, what, MAX_FILE_BYTES)
    try:
        values = tomllib.loads(mend(text))
    except Ambiguous as error:
        raise InputError(f"{path}, {error}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Mend that line.") from error
    number = next((value for key, value in values.items() if _plain_key(key) == "format"), 1)
    if isinstance(number, int) and number > newest_format:
        raise InputError(
            f"{path}: this {what} has format {number}, and this packlens reads up to {newest_format}. "
            "Upgrade packlens."
        )
    return values


def tidy(schema: type[Section], values: dict[str, Any], source: Path | str) -> dict[str, Any]:
    """Spell keys and choices as the schema does, whatever their case and spacing."""
    tidied: dict[str, Any] = {}
    for written, value in values.items():
        key = _plain_key(written) if _plain_key(written) in schema.model_fields else written
        if key in tidied:
            raise InputError(f"{source}: {key} is set twice, in different spellings. Keep one.")
        if (inner := _section_at(schema, key)) and isinstance(value, dict):
            value = tidy(inner, value, source)
        elif key in schema.model_fields and key not in _VERBATIM:
            kinds = _kinds(schema.model_fields[key].annotation)
            if isinstance(value, bool) and bool not in kinds and {int, float} & set(kinds):
                raise InputError(
                    f"{source}, {key}: this takes a number, not {str(value).lower()}. Correct it."
                )
            value = _tidy_value(value, kinds)
        tidied[key] = value
    return tidied


def _plain_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().casefold())


def _kinds(annotation: Any) -> list[Any]:
    """The types and the literal choices that a setting takes."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    if get_origin(annotation) in (None, list, dict):
        return [get_origin(annotation) or annotation]
    members = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [kind for member in members for kind in _kinds(member)]


def _tidy_value(value: Any, kinds: list[Any]) -> Any:
    if isinstance(value, list):
        return [item.strip() if isinstance(item, str) else item for item in value]
    if type(value) is int and str in kinds and int not in kinds:
        return str(value)
    if not isinstance(value, str):
        return value
    value = value.strip()
    if float in kinds and str not in kinds and re.fullmatch(r"-?\d+,(\d{1,2}|\d{4,})", value):
        return value.replace(",", ".")
    if value.isdecimal() and len(value) < 10 and int(value) in kinds:
        return int(value)
    choices = {_plain_key(kind): kind for kind in kinds if isinstance(kind, str)}
    return choices.get(_plain_key(value), value)


def validate(schema: type[Schema], values: dict[str, Any], source: Path | str) -> Schema:
    """Check parsed settings against their schema, with one line for each fault."""
    try:
        return schema.model_validate(tidy(schema, values, source))
    except ValidationError as error:
        faults = dict.fromkeys(_explain(schema, fault, source) for fault in error.errors())
        raise InputError("\n".join(faults)) from error


def _explain(schema: type[Section], fault: ErrorDetails, source: Path | str) -> str:
    keys = [str(key) for key in fault["loc"]]
    tables: list[str] = []
    while len(keys) > 1 and (inner := _section_at(schema, keys[0])):
        schema = inner
        tables.append(keys.pop(0))
    key = keys[0] if keys else ""
    location = " ".join(filter(None, [f"[{'.'.join(tables)}]" if tables else "", key]))
    if fault["type"] == "extra_forbidden":
        known = schema.model_fields
        problem = "unknown key." + (suggest(key, known) or f" The keys here are: {', '.join(known)}.")
    elif fault["type"] == "missing":
        problem = "this setting is required. Add it."
    elif fault["type"] == "value_error":
        problem = fault["msg"].removeprefix("Value error, ")
    else:
        problem = f"{fault['msg'].replace('Input', 'the value', 1)}. Correct it."
    return f"{source}{', ' if location else ''}{location}: {problem}"


def _section_at(schema: type[Section], key: str) -> type[Section] | None:
    annotation = schema.model_fields[key].annotation if key in schema.model_fields else None
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)), None)
