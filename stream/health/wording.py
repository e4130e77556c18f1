"""The phrases that events and the verdict share."""

from collections.abc import Sequence

from stream.blocks import Layout
from stream.columns import Cause
from stream.formatting import plus_minus
from stream.health.findings import Finding

LISTED_CELLS = 8  # a longer list would not fit on one line
SMALL_PACK_KWH = 0.5  # a smaller pack is a few cells on a bench, whose energies read better in Wh

ADVICE = {
    Cause.LOW_CAPACITY: "Replace it: balancing will not help.",
    Cause.HIGH_RESISTANCE: "Check its joints and busbar first; if they are sound, replace it.",
    Cause.OUT_OF_BALANCE: "Check its reading with a meter, then balance the pack.",
    Cause.HOT: "Check the airflow and the joints there.",
    Cause.LOW_CHARGE: (
        "This run cannot tell low capacity from imbalance: a few seconds' log of the parked car "
        "after a full charge, and again at about 30%, would tell."
    ),
}


def cell_number(number: int, layout: Layout) -> int | None:
    """The number to publish: None for 0, and for a representative cell, which is none of the real ones."""
    return None if layout.representative else number or None


def energy_text(kwh: float, std_kwh: float = float("nan"), full_kwh: float = 1.0) -> str:
    """An energy in the unit that suits a pack of `full_kwh`."""
    if full_kwh < SMALL_PACK_KWH:
        return f"{plus_minus(1000 * kwh, 1000 * std_kwh, 1)} Wh"
    return f"{plus_minus(kwh, std_kwh, 2)} kWh"


def list_cells(cells: Sequence[int]) -> str:
    """For example "3", "3 and 5", or the first few "and 12 more". The cells count from 1."""
    names = [str(cell) for cell in cells[:LISTED_CELLS]]
    if len(cells) > LISTED_CELLS:
        names.append(f"{len(cells) - LISTED_CELLS} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def evidence(finding: Finding, cause: Cause) -> str:
    """The figures behind a finding, as a clause."""
    value = finding.value
    percent = plus_minus(100 * finding.difference, 100 * finding.difference_std, 1)
    if cause == Cause.LOW_CAPACITY:
        return f"its capacity of {value:.2f} Ah is {percent}% below the median cell's"
    if cause == Cause.HIGH_RESISTANCE:
        return (
            f"its resistance of {1000 * value:.2f} mΩ is {percent}% above the median cell's "
            "at equal SOC and temperature"
        )
    if cause == Cause.OUT_OF_BALANCE and finding.difference < 0:
        return f"it will be full while the median cell is {percent.removeprefix('-')} points short"
    if cause == Cause.OUT_OF_BALANCE:
        return f"it will be {percent} points short of full when the median cell is full"
    if cause == Cause.HOT:
        return f"its sensor reads {value:.1f} °C, {finding.difference:.1f} K above the median"
    return f"its SOC of {100 * max(value, 0.0):.1f}% is {percent} points below the median cell's"
