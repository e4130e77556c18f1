"""Will we finish, how hard may we drive, and what is wrong: the answers first, and their history below."""

from deploy.dashboards.board import CAR_EVENTS, board
from deploy.dashboards.panels import (
    BAD,
    CAUTION,
    GOOD,
    KW,
    KWH,
    SHARE,
    TO_CELL,
    Json,
    events,
    last_heard,
    lines,
    now,
    override,
    table,
    worded,
    words,
)
from deploy.dashboards.queries import latest, select, with_band
from stream.health.findings import CAUSES
from stream.health.limits import BOUND_BY
from stream.sinks.display.headline import OUTLOOKS, TOO_HOT

EVENTS = select(
    "event",
    {"Severity": "severity", "Cell": "cell", "Message": "message"},
    ending="ORDER BY time DESC LIMIT 200",
)


def _limit(title: str, limit: str) -> Json:
    columns = {"for 2 s": f"{limit}_2s_kw", "for 10 s": f"{limit}_10s_kw", "set by": f"{limit}_10s_by"}
    reason = override("set by", mappings=[words(BOUND_BY)])
    return now(
        title,
        "pack",
        columns,
        KW,
        about="The most that every cell and every rule allows.",
        overrides=[reason],
    )


def _ranked(title: str, label: str, field: str, unit: str, decimals: int) -> Json:
    overrides = [override(label, unit=unit, decimals=decimals), override("cell", links=[TO_CELL])]
    query = latest("cell", {label: field}, each="cell")
    return table(title, query, overrides, sort=(label, False), hide=["Time"])


TONES = {"good": GOOD, "caution": CAUTION, "bad": BAD}
HIDDEN = "A dash stands for it while its interval is too wide to act on, or the run looks like a test."
OUTLOOK = worded(
    "Outlook",
    "headline",
    "The finish, as forecast at the present pace. Too close to call means that the margin is within two "
    "standard deviations of zero. A test run, a charge or a stay says what the car is doing.",
    ["text"],
    {text: TONES[tone] for text, tone in (*OUTLOOKS.values(), TOO_HOT)},
)
FORECAST = worded("Forecast", "headline", "± is two standard deviations.", ["remark"])
PACE = worded("Pace, forecast", "pace", f"By how much the energy for each lap may change. {HIDDEN}")
LAP = worded("Last lap", "lap", "Its energy, against the budget for a lap that would just reach the flag.")
LAPS_LEFT = worded("Laps left, forecast", "laps_left", "Until cut-off, at this pace.")
HEAT = worded("Heat, forecast", "heat", f"Of the hottest sensor. {HIDDEN}")
MEAN_POWER = worded("Mean power", "mean_power", "At the power allowed, the pack runs out at the flag.")
CHARGE = now(
    "Left",
    "pack",
    {"energy": "energy_left_kwh", "SOC": "soc", "race done": "race_progress"},
    SHARE,
    overrides=[override("energy", unit=KWH, decimals=2)],
)
SUSPECTS = now(
    "Cells",
    "pack",
    {"weakest": "weakest_cell", "look at": "suspect_cell", "because": "suspect_cause"},
    about="The weakest has the least charge left. A cell to look at differs significantly from its pack.",
    overrides=[
        override("look at", noValue="none"),
        override("because", noValue="–", mappings=[words(CAUSES)]),
    ],
)
MARGIN = with_band("To spare at the flag", "finish_margin_kwh", "finish_margin_std_kwh")
PEAK = with_band("Peak by the flag", "temperature_forecast_c", "temperature_forecast_std_c")
LAPS = {"Last lap": "last(lap_energy_kwh)", "Budget, forecast": "last(lap_budget_kwh)"}
GAPS = "There is no line while the forecast is of no use."
POWER = {"Peak drawn": "max(power_kw)", "Limit for 2 s": "min(discharge_limit_2s_kw)"}
VOLTAGE = {"Lowest cell": "min(cell_voltage_min_v)", "Highest cell": "max(cell_voltage_max_v)"}

RACE = board(
    "Race",
    "Will the car finish, and what limits it",
    [
        (5, [(5, OUTLOOK), (8, FORECAST), (4, PACE), (4, LAP), (3, last_heard("pack"))]),
        (
            4,
            [
                (4, worded("Lowest cell", "lowest")),
                (4, worded("Hottest sensor", "hottest")),
                (4, LAPS_LEFT),
                (4, HEAT),
                (4, worded("Car's state", "car_state", "It needs [signals] states, or a contactor signal.")),
                (4, worded("Car's last fault", "car_fault", "It needs [signals] faults.")),
            ],
        ),
        (
            4,
            [
                (5, CHARGE),
                (4, MEAN_POWER),
                (5, _limit("Discharge limit", "discharge_limit")),
                (5, _limit("Regeneration limit", "charge_limit")),
                (5, SUSPECTS),
            ],
        ),
        (
            7,
            [
                (16, events(EVENTS)),
                (4, _ranked("Emptiest cells", "SOC", "soc", SHARE, 1)),
                (4, _ranked("Lowest cells", "Voltage", "voltage_v", "volt", 3)),
            ],
        ),
        (
            8,
            [
                (8, lines("Energy, forecast", "display", MARGIN, KWH, GAPS)),
                (8, lines("Energy for each lap", "display", LAPS, KWH)),
                (8, lines("Temperature, forecast", "display", PEAK, "celsius", GAPS)),
            ],
        ),
        (
            8,
            [
                (12, lines("Power", "pack", POWER, KW)),
                (12, lines("Cell voltage", "pack", VOLTAGE, "volt")),
            ],
        ),
        (
            8,
            [
                (12, lines("Energy", "pack", {"Left now": "mean(energy_left_kwh)"}, KWH)),
                (12, lines("Temperature", "pack", {"Hottest sensor": "max(temperature_max_c)"}, "celsius")),
            ],
        ),
    ],
    annotations=CAR_EVENTS,
)
