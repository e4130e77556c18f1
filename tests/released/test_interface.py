"""Programs written against any release keep working. The topics are in test_publishing.py."""

import inspect
import json
from dataclasses import MISSING, fields

import typer

import packlens
from packlens.cli import build_app
from tests.released.files import copy_to, each_release

TICKS = (
    "time_s gap_s current_a current_std_a voltage_v paired_current_a paired_std_a voltage_age_s "
    "temperature_c bleed_a contactor_open flags current_known temperature_known latest_voltage_v "
    "temperature_max_c pack_voltage_v speed_m_s distance_m bms_soc delay_s events"
)
ESTIMATES = (
    "soc soc_std capacity_ah capacity_std_ah soh_capacity resistance_ohm resistance_std_ohm "
    "resistance_10s_ohm soh_resistance predicted_v flags parameters shared events"
)


def keys_of(value, prefix=""):
    if not isinstance(value, dict):
        return set()
    return {prefix + key for key in value}.union(*(keys_of(v, f"{prefix}{k}.") for k, v in value.items()))


def interface_of(release):
    return json.loads((release / "interface.json").read_text())


@each_release
def test_every_command_and_flag_is_still_there(release):
    commands = typer.main.get_command(build_app()).commands
    for name, flags in interface_of(release)["commands"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}, name


@each_release
def test_the_python_api_keeps_its_names_and_their_arguments(release):
    assert set(interface_of(release)["all"]) <= set(packlens.__all__)
    assert all(getattr(packlens, name) for name in interface_of(release)["all"])
    inspect.signature(packlens.replay).bind("log", "pack", "out", estimator="", dbc="", state_dir="", run="")
    assert packlens.Estimator.__abstractmethods__ == {"step"}
    for kind, names in ((packlens.Ticks, TICKS.split()), (packlens.Estimates, ESTIMATES.split())):
        assert [field.name for field in fields(kind)][: len(names)] == names
        assert all(
            field.default is not MISSING or field.default_factory is not MISSING
            for field in fields(kind)[len(names) :]
        )


@each_release
def test_every_column_keeps_its_type_and_the_summary_its_keys(tmp_path, release):
    folder = copy_to(tmp_path, release)
    part = sorted((folder / "car" / "recordings").glob("*.log"))[-1]
    now, then = (
        packlens.replay(part, folder / "pack.toml", tmp_path / "out"),
        packlens.Replay(release / "outputs"),
    )

    for table in ("cells", "pack"):
        columns, released = ({(f.name, f.type) for f in getattr(run, table)().schema} for run in (now, then))
        assert released - columns == set()
    assert keys_of(then.summary()) - keys_of(now.summary()) == set()
