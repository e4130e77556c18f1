"""The demo as the terminal shows it: simulate, replay, and then say which cell was made weak."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from replay.files.draft import Draft
from replay.run.console import describe, raise_if_undelivered, replay_with_progress, say
from replay.run.outputs import CSV_FILES, RUN_FILES
from replay.run.runner import Options
from replay.simulate.bms import REFERENCE_DBC
from replay.simulate.demo import DEMO_FILES, DEMO_PACK, LOG_NAME, PACK_NAME, write_demo
from replay.simulate.endurance import FAULTS, Scenario
from stream.config.pack import load_pack
from stream.jit.helpers import HELPERS
from stream.sinks.web.listening import page_url


def show_demo(
    out: Path, seed: int, overrides: Mapping[str, Any], cells: str | None = None, speed: float | None = None
) -> None:
    """`overrides` holds the options for the replay, by their keys in the pack file."""
    fault = FAULTS["weak"]
    scenario = Scenario(seed=seed, fault=fault)
    changes: Mapping[str, str | int] = {}
    if cells:
        from replay.simulate.electrochemical import demo_model

        model, changes = demo_model(cells)
        scenario = replace(scenario, cells=model)
    # A bad option is refused before the wait.
    planned = load_pack(DEMO_PACK, {**overrides, **changes})
    address = planned.settings.web.address
    HELPERS.expect(planned)
    # One draft holds the simulation and its replay, so that a new log never lies beside old results.
    with Draft(out, DEMO_FILES | RUN_FILES, [DEMO_PACK, REFERENCE_DBC], stale=CSV_FILES) as draft:
        say(["Simulating a 22 km endurance with 140 cells in series. None of this data is measured."])
        weak_cell = write_demo(draft.path, scenario, changes).faulty_cell
        say(["Replaying its CAN log."])
        if address:
            say([f"Once it plays, open {page_url(address)} in a browser. Ctrl-C ends it."])
        pack = load_pack(draft.path / PACK_NAME, overrides)
        summary = replay_with_progress(
            [draft.path / LOG_NAME], pack, draft.path, Options(speed=speed, simulated=True)
        )
    say(draft.notes)
    say(describe(summary | {"out": str(out)}, pack))
    raise_if_undelivered([summary])
    print(
        f"The simulation gave cell {weak_cell} {1 - fault.capacity:.0%} less capacity than the median "
        "cell. The replay was not told."
    )
