"""The cell file's optional [shell] and [electrochemistry] tables. Values are one cell's, at 25 °C."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, model_validator

from stream.config.schema import Section


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("give the lower temperature first, then a higher one.")
    return span


Share = Annotated[float, Field(gt=0, lt=1)]
Activation = Annotated[float, Field(ge=0, le=150_000)]
Span = Annotated[tuple[float, float], AfterValidator(_rising)]
# The bounds of lengths and diffusivities are wide. They catch micrometres and centimetres.
Length = Annotated[float, Field(ge=1e-9, le=0.01)]
Diffusivity = Annotated[float, Field(ge=1e-22, le=1e-7)]
Positive = Annotated[float, Field(ge=1e-20, le=1e12)]


class Shell(Section):
    """The shell model's identifiable groups. Its OCV, hysteresis and new capacity are the cell file's."""

    diffusion_s: Positive  # Rs²/Ds
    series_ohm: NonNegativeFloat
    exchange_a: Positive  # both electrodes' together, at stoichiometry 1/2
    empty: Share = 0.03  # the stoichiometries that shape the exchange current over SOC
    full: Share = 0.9
    slow_ohm: NonNegativeFloat = 0.0  # a lagging polarisation, such as the electrolyte's; at 1C
    slow_s: Positive = 20.0
    slow_knee_a: Positive = 1e6  # above this current it grows logarithmically
    diffusion_activation_j_per_mol: Activation = 0.0
    series_activation_j_per_mol: Activation = 0.0
    reaction_activation_j_per_mol: Activation = 0.0
    slow_activation_j_per_mol: Activation = 0.0
    volume_factor: float = Field(default=1.0, ge=0.2, le=1.5)  # the electrode's volume over a new cell's
    valid_sustained_a: Positive  # the largest one-minute mean current that the model is trusted at
    valid_temperature_c: Span


class Layer(Section):
    thickness_m: Length
    porosity: Share


class Electrode(Layer):
    active_fraction: Share
    radius_m: Length
    max_concentration_mol_per_m3: float = Field(ge=100, le=1e6)
    diffusivity_m2_per_s: Diffusivity
    diffusion_activation_j_per_mol: Activation = 0.0
    rate_constant: Positive  # k in i0 = F k sqrt(ce c (cmax - c)), m^2.5 mol^-0.5 s^-1
    reaction_activation_j_per_mol: Activation = 0.0
    conductivity_s_per_m: Positive
    empty: Share  # its stoichiometry when the new cell is empty
    full: Share
    stoichiometry: list[float] = Field(min_length=2)
    potential_v: list[float]  # against lithium
    temperature_v_per_k: list[float] | None = None

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        points = self.stoichiometry
        if any(
            len(column) != len(points) for column in (self.potential_v, self.temperature_v_per_k or points)
        ):
            raise ValueError("give one potential for each stoichiometry.")
        if points[0] < 0 or points[-1] > 1 or any(low >= high for low, high in pairwise(points)):
            raise ValueError("stoichiometry must rise, within 0..1. Sort the curve by it.")
        if min(self.empty, self.full) < points[0] or max(self.empty, self.full) > points[-1]:
            raise ValueError("the curve must cover the stoichiometries from empty to full. Extend it.")
        if self.potential_v[0] <= self.potential_v[-1]:
            raise ValueError("potential_v must fall as the stoichiometry rises. Reverse it.")
        return self


class Electrolyte(Section):
    concentration_mol_per_m3: float = Field(ge=10, le=1e4)
    diffusivity_m2_per_s: Diffusivity
    conductivity_s_per_m: Positive
    transference: Share
    thermodynamic_factor: Positive = 1.0
    bruggeman: float = Field(default=1.5, ge=1, le=5)


class Sei(Section):
    """The film that links lost lithium to resistance. The defaults are literature values for graphite."""

    molar_volume_m3_per_mol: Positive = 9.585e-5
    conductivity_s_per_m: Positive = 5e-6


class Ageing(Section):
    """Literature constants for a graphite anode. Losses are shares of the capacity."""

    sei_per_root_s: NonNegativeFloat = 66.848
    sei_activation_j_per_mol: Activation = 39146.0
    sei_lambda: NonNegativeFloat = 5.51e-5
    sei_potential_v: float = Field(default=0.4, ge=0, le=2)
    lam_per_as: NonNegativeFloat = 0.0137
    lam_activation_j_per_mol: Activation = 39500.0
    plating_exchange_a_per_m2: NonNegativeFloat = 0.0  # unknown for most cells; 0 models no loss


class Thermal(Section):
    heat_capacity_j_per_k: Positive
    cooling_w_per_k: Positive


class Electrochemistry(Section):
    area_m2: float = Field(ge=1e-5, le=100)
    contact_ohm: NonNegativeFloat = 0.0  # includes the new cell's SEI
    error_v: NonNegativeFloat = 0.0  # RMS, on the tests that it was fitted to; 0 if it was not fitted
    valid_temperature_c: Span
    anode: Electrode
    separator: Layer
    cathode: Electrode
    electrolyte: Electrolyte
    thermal: Thermal
    sei: Sei = Field(default_factory=Sei)
    ageing: Ageing = Field(default_factory=Ageing)

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        if self.anode.full <= self.anode.empty or self.cathode.full >= self.cathode.empty:
            raise ValueError(
                "charging fills the anode and empties the cathode, so the anode's `full` must lie above "
                "its `empty`, and the cathode's below. Swap them."
            )
        return self
