"""The demo's car as a pack file and frames, and `packlens run` as a process."""

import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import tomlkit

from replay.simulate.bms import REFERENCE_DBC
from replay.simulate.demo import demo_pack
from replay.simulate.traffic import write_car
from stream.blocks import Array, Frames, Results
from stream.bus.decoder import FrameDecoder
from stream.config.pack import Pack, load_pack
from stream.pipeline import Pipeline


def slcan_settings(folder: Path) -> dict[str, Any]:
    return {"interface": "slcan", "channel": str(folder / "adapter"), "options": {"sleep_after_open": 0}}


def write_pack(folder: Path, series: int = 140, settings: Mapping[str, Any] | None = None) -> Pack:
    """Write and load the demo's pack file, with its state and its adapter in `folder`."""
    values = demo_pack(series).settings.model_dump(exclude_unset=True, exclude_none=True)
    values["state_dir"] = "state"
    values["bus"] = {"dbc": str(REFERENCE_DBC), **slcan_settings(folder)}
    for key, value in (settings or {}).items():
        table, _, name = key.rpartition(".")
        (values.setdefault(table, {}) if table else values)[name] = value
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "pack.toml").write_text(tomlkit.dumps(values), "utf-8")
    return load_pack(folder / "pack.toml")


def write_loaded_car(folder: Path, cells: int, broker_url: str, database_url: str) -> Pack:
    """Write and load the pack file for `traffic`, with its state and its adapter in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    path = write_car(folder, cells)
    values = tomlkit.parse(path.read_text("utf-8")).unwrap()
    values["bus"].update(slcan_settings(folder))
    values.update(state_dir="state", mqtt={"url": broker_url}, influx={"url": database_url})
    path.write_text(tomlkit.dumps(values), "utf-8")
    return load_pack(path)


def uninterrupted(pack: Pack, frames: Frames, columns: Iterable[str] = ("soc",)) -> dict[str, Array]:
    """Return cell columns, (T, N), as the bare pipeline gives them."""
    pipeline = Pipeline(pack, FrameDecoder(pack))
    return cell_columns([*pipeline.feed(frames), *pipeline.finish()], columns)


def cell_columns(blocks: list[Results], columns: Iterable[str] = ("soc",)) -> dict[str, Array]:
    return {name: np.concatenate([block.cells[name] for block in blocks]) for name in columns}


class Running:
    """`packlens run` in a process of its own. Its output is appended to run.out beside the pack file."""

    def __init__(
        self, pack: Pack, *options: str, env: Mapping[str, str] | None = None, checkout: Path | None = None
    ) -> None:
        """With a `checkout`, it is that version's service."""
        self._output = pack.path.with_name("run.out")
        command = [sys.executable, "-m", "packlens", "run", "--pack", str(pack.path), *options]
        with self._output.open("ab") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=output, env=env, cwd=checkout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    @property
    def output(self) -> str:
        return self._output.read_text("utf-8")

    def alive(self) -> bool:
        """Return True, or raise with what the process said before it ended."""
        if self.process.poll() is not None:
            raise RuntimeError(f"packlens run ended with status {self.process.returncode}:\n{self.output}")
        return True

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        return self.process.wait(120)
