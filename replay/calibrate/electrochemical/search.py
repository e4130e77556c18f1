"""The evolutionary search that both fits use."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution, least_squares

from stream.blocks import Array
from stream.errors import InputError

POPULATION = 4  # for each free parameter
GENERATIONS = 15
SIGNIFICANT_DIGITS = 5
PULL_V = 0.002  # moving a parameter across its whole range costs as much as this error
WORST_FIT_V = 0.15  # beyond this the model does not describe the cell at all


class Bound(NamedTuple):
    """A parameter's range. It is searched by its logarithm, unless it may be zero."""

    low: float
    high: float

    def at(self, position: float) -> float:
        if self.low > 0:
            return float(self.low * (self.high / self.low) ** position)
        return float(self.low + (self.high - self.low) * position)

    def place_of(self, value: float) -> float:
        if self.low > 0:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return (value - self.low) / (self.high - self.low)


def _values(bounds: Mapping[str, Bound], positions: Array) -> dict[str, float]:
    return {name: bound.at(place) for (name, bound), place in zip(bounds.items(), positions, strict=True)}


def evolve(errors: Callable[[dict[str, float]], Array], bounds: Mapping[str, Bound]) -> dict[str, float]:
    """Minimise the squared errors: globally by differential evolution, then locally by least squares."""
    rough = differential_evolution(
        lambda positions: float(np.mean(errors(_values(bounds, positions)) ** 2)),
        [(0.0, 1.0)] * len(bounds),
        popsize=POPULATION,
        maxiter=GENERATIONS,
        polish=False,
        rng=0,
    )
    fine = least_squares(
        lambda positions: errors(_values(bounds, positions)),
        rough.x,
        bounds=(0.0, 1.0),
        ftol=1e-5,
        max_nfev=40,
    )
    return {name: rounded(value) for name, value in _values(bounds, fine.x.round(6)).items()}


def refine(
    errors: Callable[[dict[str, float]], Array], bounds: Mapping[str, Bound], start: Mapping[str, float]
) -> dict[str, float]:
    """Least squares from `start`, with a pull toward it that holds whatever the errors cannot show."""
    origin = np.clip([bound.place_of(start[name]) for name, bound in bounds.items()], 0.01, 0.99)

    def pulled(positions: Array) -> Array:
        errors_v = errors(_values(bounds, positions))
        return np.append(errors_v / np.sqrt(errors_v.shape[-1]), PULL_V * (positions - origin))

    fine = least_squares(pulled, origin, bounds=(0.0, 1.0), ftol=1e-3, max_nfev=30)
    return {name: rounded(value) for name, value in _values(bounds, fine.x.round(6)).items()}


def rounded(value: float) -> float:
    return float(f"{value:.{SIGNIFICANT_DIGITS}g}")


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def checked_rms_v(errors_v: Array, model: str) -> float:
    error_v = rms(errors_v)
    if not error_v < WORST_FIT_V:
        raise InputError(
            f"The {model} did not converge: it misses the voltage by {1e3 * error_v:.0f} mV RMS. Check that "
            "the tests are this cell's and start from rest, and check --positive and --unit."
        )
    return error_v
