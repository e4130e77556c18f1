"""Cards of a small car's CAN logs, with what a team leaves beside them."""

import csv

import numpy as np

from tests.support.toy_car import racing, truth, write_pack

CELLS = 4
DBC = """VERSION ""
NS_ :
BS_:
BU_: BMS
BO_ 256 Pack: 8 BMS
 SG_ Current : 0|16@1- (0.01,0) [0|0] "A" BMS
 SG_ Temp1 : 16|16@1- (0.01,0) [0|0] "degC" BMS
 SG_ Temp2 : 32|16@1- (0.01,0) [0|0] "degC" BMS
BO_ 257 Cells: 8 BMS
""" + "".join(f' SG_ V{n + 1} : {16 * n}|16@1+ (0.0001,0) [0|0] "V" BMS\n' for n in range(CELLS))


def parked(time_s):
    return 0.0 * time_s


def charging(time_s):
    return -3.0 * (time_s > 1)


def driving(time_s):
    return racing(time_s) * (time_s > 1)


def write_can_pack(folder):
    write_pack(folder)
    (folder / "car.dbc").write_text(DBC)
    (folder / "pack.toml").write_text(
        f'name = "toy"\nseries = {CELLS}\ncell = "cell.toml"\n[bus]\ndbc = "car.dbc"\n'
        '[signals]\ncurrent = "Current"\ncell_voltage = "V{cell}"\ntemperature = "Temp{sensor}"\n'
    )
    return folder / "pack.toml"


def frames(current=parked, duration_s=8.0, soc=0.8, clock_s=0.1):
    """Each frame's time, identifier and payload, at 20 Hz. The noise differs with the SOC."""
    time_s, current_a, voltage_v, _ = (column[:-100:5] for column in truth(current, duration_s, soc))
    noise_v = np.random.default_rng(round(1000 * soc)).normal(0, 0.0005, (len(time_s), CELLS))
    made = []
    for now_s, now_a, cells_v in zip(time_s, current_a, voltage_v[:, None] + noise_v, strict=True):
        pack = np.array([100 * now_a, 2500 + 10 * (now_s // 1), 3000, 0]).round().astype("<i2")
        made.append((clock_s + now_s, 256, pack.tobytes()))
        made.append((clock_s + now_s + 0.001, 257, (1e4 * cells_v).round().astype("<u2").tobytes()))
    return made


def write_log(path, made):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"({time_s:.6f}) can0 {key:03X}#{data.hex()}\n" for time_s, key, data in made))
    return path


def read_rows(out):
    with (out / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["run"]: row for row in csv.DictReader(file)}
