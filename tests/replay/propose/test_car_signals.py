"""What `init` proposes for the car's own signals and its position."""

import tomllib

import numpy as np

from replay.propose.init import Survey
from tests.stream.bus.bench import CURRENT, message, number, signal


def proposed(tmp_path, *files, logs=None):
    Survey(files, logs, tmp_path / "pack.toml").write()
    return tomllib.loads((tmp_path / "pack.toml").read_text())["signals"]


def test_a_dbc_alone_gives_states_faults_position_and_lap_and_not_their_lookalikes(tmp_path):
    dbc = tmp_path / "car.dbc"
    flags = ("IMD_OK", "CellUndervoltage", "FaultCount", "ClearFaults")
    dbc.write_text(
        CURRENT
        + message(2, "BMS_Cells", *(signal(f"CellVoltage{n + 1}", 16 * n) for n in range(4)))
        + message(
            3, "BMS_Status", number("BMS_State", 0), *(number(f, 8 + n, 1) for n, f in enumerate(flags))
        )
        + message(4, "Imu", signal("LatAccel", 0, 32, 1e-3, "g"), signal("LongAccel", 32, 32, 1e-3, "g"))
        + message(5, "Gps", signal("Lat", 0, 32, 1e-7, "deg", "1-"), signal("Lon", 32, 32, 1e-7, "deg", "1-"))
        + message(6, "Dash", number("LapTime", 0, 16), number("LapNumber", 16), number("FanState", 24))
        + '\nVAL_ 3 BMS_State 0 "Idle" 1 "Drive" 2 "Fault" ;\n'
    )
    signals = proposed(tmp_path, dbc)
    assert (signals["latitude"], signals["longitude"], signals["lap"]) == ("Lat", "Lon", "LapNumber")
    assert signals["states"] == ["BMS_State"]
    assert signals["faults"] == [{"signal": "IMD_OK", "ok": 1}, "CellUndervoltage"]


def test_a_table_rules_out_a_fault_that_stands_while_it_drives_and_scales_whole_degrees(tmp_path):
    time_s = np.arange(0, 120, 0.1)
    current_a = 60 + 40 * np.sin(time_s)
    columns = {"time": time_s, "PackCurrent": current_a}
    columns |= {f"CellVoltage{n}": 3.8 - 0.002 * current_a + n / 1000 for n in range(1, 5)}
    columns |= {"BMS_Fault": 0 * time_s, "IMD_Fault": 1 + 0 * time_s, "Lap": time_s // 50}
    columns |= {"GPS_Lat": 493_278_123 + 9 * time_s, "GPS_Lon": 85_659_876 + 9 * time_s}
    table = tmp_path / "run.csv"
    np.savetxt(
        table, np.column_stack([*columns.values()]), "%.4f", ",", header=",".join(columns), comments=""
    )
    signals = proposed(tmp_path, table)
    assert (signals["faults"], signals["lap"]) == (["BMS_Fault"], "Lap")
    assert signals["latitude"] == {"signal": "GPS_Lat", "scale": 1e-7}


def test_an_inverter_that_flickers_below_zero_does_not_displace_the_shunt(data, tmp_path):
    """At 10.88 s it reads -27 A for one frame, while the shunt reads 9 A."""
    folder = data / "cars" / "waterloo"
    signals = proposed(tmp_path, folder / "2024CAR.dbc", logs=[folder / "endurance-tail.txt"])
    assert signals["current"] == "IVT_I"


def test_the_cells_give_the_sign_where_a_corrected_pack_voltage_rises_with_the_load(data, tmp_path):
    folder = data / "cars" / "waterloo"
    signals = proposed(tmp_path, folder / "2024CAR.dbc", logs=[folder / "shutdown-on-stands.txt.gz"])
    assert signals["positive"] == "discharge"
