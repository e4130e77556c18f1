"""Copy a pack file and all that it names into the service's folder, and write the CAN link's settings.

The installer runs it: adopt.py PACK FOLDER on|off. It prints the SocketCAN interface, if there is one.
Nothing is written unless the pack file works.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import tomlkit

from stream.bus.decoder import FrameDecoder
from stream.config.pack import Pack, load_pack
from stream.config.schema import BUILT_IN, locate
from stream.config.service import LOOPBACK
from stream.errors import InputError
from stream.pipeline import Pipeline
from stream.sinks.endpoint import tls_context

WRITABLE = ("/var/lib/packlens", "/media", "/mnt")  # all that packlens.service may write to
OWN_FILES = ("pack.toml", "can.env", "secrets.env", "mounts.conf")
LOWEST_PORT = 1024  # that needs no capability
USUAL_BITRATE = 500_000


def files_of(pack: Pack) -> dict[str, bytes]:
    """Return the pack file and the files that it names, by their names in the service's folder."""
    settings = pack.settings
    values = settings.model_dump(exclude_unset=True, exclude_none=True)
    files: dict[str, bytes] = {}
    renamed = False

    def take(written: str, path: Path) -> str:
        nonlocal renamed
        name = path.name
        while name in files or name in OWN_FILES:
            name = f"_{name}"
        files[name] = path.read_bytes()
        renamed |= name != written
        return name

    names = [settings.bus.dbc] if isinstance(settings.bus.dbc, str) else settings.bus.dbc
    values["bus"]["dbc"] = [take(name, pack.resolve(name)) for name in names]
    cell = locate(settings.cell, "cells", pack.path.parent)
    if cell and cell.parent != BUILT_IN / "cells":
        values["cell"] = take(settings.cell, cell)
    sink_tables = values.get("publish", {}).get("sinks", {})
    tables = {**values, **{f"publish.sinks.{name}": table for name, table in sink_tables.items()}}
    for name, table in tables.items():
        if isinstance(table, dict) and (ca_file := table.get("ca_file")):
            tls_context(pack, name, ca_file, encrypted=True)
            table["ca_file"] = take(ca_file, pack.resolve(ca_file))
    heading = "# Written by the installer, with the names of the files beside it.\n"
    files["pack.toml"] = (heading + tomlkit.dumps(values)).encode() if renamed else pack.path.read_bytes()
    return files


def check_folders(pack: Pack) -> None:
    for key, folder in (
        ("state_dir", pack.settings.state_dir),
        ("[recorder] dir", pack.settings.recorder.dir),
    ):
        if folder and not any(Path(os.path.normpath(folder)).is_relative_to(place) for place in WRITABLE):
            raise InputError(
                f"{pack.path}, {key}: the service may not write to {folder}. Remove this setting, or choose "
                f"a folder under {', '.join(WRITABLE)}."
            )


def check_page(pack: Pack) -> None:
    address = pack.settings.web.address
    if address and address.port < LOWEST_PORT:
        raise InputError(
            f"{pack.path}, [web] listen: the service has no privileges, so it may not use port "
            f"{address.port}. Choose one such as 8080."
        )
    if address and address.host in (LOOPBACK, "localhost", "::1"):
        print(
            "Only the Pi itself can open the live page. "
            f'For phones, set [web] listen = "0.0.0.0:{address.port}".',
            file=sys.stderr,
        )


def mount_settings(pack: Pack) -> str:
    """Return a drop-in that starts the service after whichever mounts hold its state.

    RequiresMountsFor would never start it without the disk. This way it starts once the mount has failed.
    """
    folder = Path(os.path.normpath(pack.settings.state_dir or WRITABLE[0]))
    command = ["systemd-escape", "--path", "--suffix=mount", *map(str, [folder, *folder.parents[:-1]])]
    units = subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()
    return f"[Unit]\nWants={units}\nAfter={units}\n"


def link_settings(pack: Pack, listen_only: str) -> str:
    """Return the arguments for `ip link set ... type can`."""
    bus = pack.settings.bus
    if not re.fullmatch(r"\w{1,15}", str(bus.channel), re.ASCII):
        raise InputError(f"{pack.path}, [bus] channel: name a SocketCAN interface, such as can0.")
    if "bitrate" not in bus.options:
        print(f"[bus] options names no bitrate, so {USUAL_BITRATE} is taken.", file=sys.stderr)

    def bitrate(key: str, default: Any = None) -> int:
        value = bus.options.get(key, default)
        if not str(value).isdecimal() or int(value) < 10_000:
            raise InputError(f"{pack.path}, [bus] options: write {key} in bits a second, such as 500000.")
        return int(value)

    text = f"bitrate {bitrate('bitrate', USUAL_BITRATE)} listen-only {listen_only}"
    return f"{text} dbitrate {bitrate('data_bitrate')} fd on" if bus.options.get("fd") else text


def adopt(name: str, folder: Path, listen_only: str) -> str:
    pack = load_pack(name)
    Pipeline(pack, FrameDecoder(pack))  # refuses signals and tuning that cannot work
    check_folders(pack)
    check_page(pack)
    files = files_of(pack)
    files["mounts.conf"] = mount_settings(pack).encode()
    socketcan = pack.settings.bus.interface == "socketcan"
    if socketcan:
        files["can.env"] = f'CAN_SETTINGS="{link_settings(pack, listen_only)}"\n'.encode()
    elif listen_only == "off":
        raise InputError(
            f"{pack.path}, [bus]: --acknowledge is for SocketCAN. Set this adapter's own option in [bus] "
            "options, such as listen_only = false for slcan."
        )
    installed = folder / "pack.toml"
    if installed.exists() and installed.read_bytes() != files["pack.toml"]:
        files = {"pack.toml.before": installed.read_bytes(), **files}
    for file, content in files.items():
        draft = folder / ".draft"
        draft.write_bytes(content)
        draft.replace(folder / file)
    return str(pack.settings.bus.channel) if socketcan else ""


if __name__ == "__main__":
    try:
        print(adopt(sys.argv[1], Path(sys.argv[2]), sys.argv[3]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
