"""Rebuild the built-in cell files from the measured data.

    PACKLENS_DATA=FOLDER python -m replay.calibrate.built_in [NAME...]

The cycles on which accuracy is scored are in no recipe.
"""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from replay.calibrate.electrochemical.lg_m50 import lg_m50, write_simulated_tests
from replay.calibrate.fit import Request, fit_cell
from replay.calibrate.presentation import describe
from replay.calibrate.published import cell_from_table
from replay.calibrate.writing import write_cell
from stream.config.cell import CellFile, Ratings
from stream.config.electrochemistry import Electrochemistry
from stream.config.schema import BUILT_IN
from stream.errors import InputError, PacklensError, suggest


@dataclass(frozen=True)
class Recipe:
    description: str
    credit: str
    patterns: tuple[str, ...]  # of files in the cell's folder
    ratings: Ratings = field(default_factory=Ratings)
    step_options: Mapping[str, Any] = field(default_factory=dict)
    electrochemistry: Electrochemistry | None = None  # published; the cell's tests are simulated with it
    published_table: bool = False  # the files are a table of parameters and one discharge, not tests to fit


RECIPES = {
    "samsung-30t": Recipe(
        "Samsung INR21700-30T, a 3 Ah NMC power cell",
        "Fitted to tests by P. Kollmeyer, McMaster University.",
        tuple(f"*C/{test}.mat" for test in ("C20DisCh", "HPPC", "Dis_2C", "UDDS", "US06", "LA92", "HWFET")),
        Ratings(discharge_a=35.0),
        step_options={"shell": True},
    ),
    "panasonic-18650pf": Recipe(
        "Panasonic NCR18650PF, a 2.9 Ah NCA energy cell",
        "Fitted to tests by P. Kollmeyer, University of Wisconsin-Madison.",
        (*(f"*C/{test}.mat" for test in ("C20", "HPPC", "US06", "HWFET")), "*C/EIS/*.csv"),
    ),
    "a123-26650": Recipe(
        "A123 ANR26650M1B, a 2.5 Ah LFP power cell",
        "Fitted to tests by A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1, CC BY 4.0.",
        ("A002_OCV_*.mat", "A002_DYN_*.mat"),
        Ratings(discharge_a=50.0, charge_a=10.0, mass_kg=0.076),
        step_options={"shell": True},
    ),
    "lg-hg2": Recipe(
        "LG 18650 HG2, a 3 Ah power cell",
        "Fitted to tests by B. Planden and K. Lukow, Battery Testing Consortium, Oxford Brookes University.",
        ("*_Wb_1.CSV", "*_ACIM.CSV"),
    ),
    "melasta-3700": Recipe(
        "Melasta SLPB7336128HV, a 3.7 Ah high-voltage racing pouch",
        "Fitted to tests by K. Lukow, MIT licence.",
        ("*_Wb_1.CSV",),
    ),
    "molicel-p45b": Recipe(
        "Molicel INR21700-P45B, a 4.5 Ah power cell; converted from a published table",
        "Adapted from parameters and a test by About:Energy Ltd, doi:10.5281/zenodo.19052626, CC BY 4.0.",
        ("parameters.csv", "1C-25degC.bdf.csv"),
        published_table=True,
    ),
    "lg-m50t": Recipe(
        "LG INR21700-M50T, a 4.85 Ah NMC energy cell",
        "Fitted to tests by G. Pozzato, A. Allam and S. Onori, Stanford University. Its electrodes start "
        "from the parameters of Chen et al. (2020), J. Electrochem. Soc. 167, 080534.",
        ("C20.mat", "HPPC.mat"),
        step_options={"shell": True, "electrochemistry": "lg-m50"},
    ),
    "lg-m50": Recipe(
        "LG INR21700-M50, a 5 Ah NMC energy cell; fitted to simulated tests, not measured ones",
        "Electrochemical parameters by Chen et al. (2020), J. Electrochem. Soc. 167, 080534.",
        (),
        step_options={"shell": True},
        electrochemistry=lg_m50(),
    ),
}


def recipe_files(data: Path, name: str) -> list[Path]:
    """List the files from which a built-in cell is fitted."""
    files = []
    for pattern in RECIPES[name].patterns:
        if not (found := sorted((data / "cells" / name).glob(pattern))):
            raise InputError(f"{data / 'cells' / name}: nothing matches {pattern}. Check PACKLENS_DATA.")
        files += found
    return files


def build(data: Path, name: str) -> tuple[CellFile, list[str]]:
    """Fit one built-in cell. Also returns what `packlens fit` would print."""
    if name not in RECIPES:
        raise InputError(f'"{name}" has no recipe.{suggest(name, RECIPES)} Choose from {", ".join(RECIPES)}.')
    recipe = RECIPES[name]
    files = recipe_files(data, name)
    facts = {"description": recipe.description, "credit": recipe.credit, "ratings": recipe.ratings}
    if recipe.published_table:
        cell = cell_from_table(name, *files).model_copy(update=facts)
        return cell, describe(cell, (), ())
    with TemporaryDirectory() as folder:
        if recipe.electrochemistry:
            files += write_simulated_tests(recipe.electrochemistry, Path(folder))
        fit = fit_cell(files, Request(name, step_options=recipe.step_options))
    if recipe.electrochemistry:
        facts["electrochemistry"] = recipe.electrochemistry
    lines = [*describe(fit.cell, fit.parts, ()), *(line for added in fit.additions for line in added.lines)]
    return fit.cell.model_copy(update=facts), lines


def main(names: list[str]) -> None:
    try:
        for name in names or RECIPES:
            cell, lines = build(Path(os.environ.get("PACKLENS_DATA", "data")), name)
            write_cell(BUILT_IN / "cells" / f"{name}.toml", cell)
            print(*lines, "", sep="\n")
    except PacklensError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
