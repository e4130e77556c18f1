"""Every cell at a glance, and one cell with its uncertainty."""

from deploy.dashboards.board import CAR_EVENTS, CELL, board
from deploy.dashboards.panels import (
    AH,
    KWH,
    MILLIOHM,
    SHARE,
    TO_CELL,
    Json,
    graph,
    last_heard,
    now,
    override,
    table,
    tiles,
    words,
)
from deploy.dashboards.queries import OF_CELL, Columns, latest, over_time, with_band
from deploy.dashboards.race import SUSPECTS

FIGURES = {  # each column's expression, unit and decimals
    "Voltage": ("voltage_v", "volt", 3),
    "SOC": ("soc", SHARE, 1),
    "SOC ±": ("2 * soc_std", SHARE, 1),
    "Capacity": ("capacity_ah", AH, 2),
    "Capacity ±": ("2 * capacity_std_ah", AH, 2),
    "Resistance": ("1000 * resistance_ohm", MILLIOHM, 2),
    "Resistance ±": ("2000 * resistance_std_ohm", MILLIOHM, 2),
    "Temperature": ("temperature_c", "celsius", 1),
    "Flags": ("flags", "none", 0),
}
ALL_CELLS = table(
    "All cells",
    latest("cell", {label: figure[0] for label, figure in FIGURES.items()}, each="cell"),
    [
        *(override(label, unit=unit, decimals=decimals) for label, (_, unit, decimals) in FIGURES.items()),
        override("Flags", mappings=[words({0: "none"})]),
        override("cell", links=[TO_CELL]),
    ],
    "Click a heading to sort. ± is two standard deviations. The bits of the flags are in docs/outputs.md.",
    ("cell", False),
    ["Time"],
)
VOLTAGES = now(
    "Cell voltage",
    "pack",
    {
        "lowest": "cell_voltage_min_v",
        "highest": "cell_voltage_max_v",
        "spread": "1000 * (cell_voltage_max_v - cell_voltage_min_v)",
    },
    "volt",
    3,
    overrides=[override("spread", unit="suffix:mV", decimals=0)],
)
SPREAD = now("SOC", "pack", {"lowest cell": "soc_min", "pack": "soc", "highest cell": "soc_max"}, SHARE, 1)
GAINS = now(
    "Energy to be gained",
    "pack",
    {"by balancing": "balancing_gain_kwh", "by replacing": "replacement_gain_kwh"},
    KWH,
    2,
)


def _one_cell(what: str, columns: Columns, unit: str) -> Json:
    return graph(f"Cell $cell: {what}", over_time("cell", columns, OF_CELL), list(columns), unit)


RESISTANCE = with_band("After 0.3 s", "resistance_ohm", "resistance_std_ohm", 1000)
RESISTANCE["After 10 s"] = "mean(resistance_10s_ohm) * 1000"
CLICK = "Click a cell to see it below."
MEDIAN = "A cell without a thermistor of its own has the median of all. The live page shows the thermistors."

CELLS = board(
    "Cells",
    "All cells now, and one over time",
    [
        (3, [(5, SUSPECTS), (6, VOLTAGES), (5, SPREAD), (4, GAINS), (4, last_heard("cell"))]),
        (
            16,
            [
                (6, tiles("Voltage, V", "voltage_v", 2, CLICK)),
                (6, tiles("SOC, %", "100 * soc", 1, CLICK)),
                (6, tiles("Resistance, mΩ", "1000 * resistance_ohm", 2, CLICK)),
                (6, tiles("Temperature, °C", "temperature_c", 1, f"{CLICK} {MEDIAN}")),
            ],
        ),
        (
            8,
            [
                (8, _one_cell("SOC", with_band("SOC", "soc", "soc_std"), SHARE)),
                (8, _one_cell("resistance", RESISTANCE, MILLIOHM)),
                (8, _one_cell("temperature", {"Temperature": "max(temperature_c)"}, "celsius")),
            ],
        ),
        (
            8,
            [
                (12, _one_cell("capacity", with_band("Capacity", "capacity_ah", "capacity_std_ah"), AH)),
                (12, _one_cell("voltage", {"Lowest": "min(voltage_v)", "Highest": "max(voltage_v)"}, "volt")),
            ],
        ),
        (14, [(24, ALL_CELLS)]),
    ],
    variables=[CELL],
    annotations=CAR_EVENTS,
)
