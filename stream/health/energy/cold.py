"""How far the model is trusted in a cold pack, where the sag is large and a few kelvin change it.

On the cold tuning cycles, the cell files' error is two to five times their warm one, and the thermal model
forecasts 2 to 4 K too much warming: it learns slowly that the cooling is strong.
"""

from math import isnan

COLD_C = 15.0  # the allowances begin below this
FROST_C = 0.0  # and are whole from here down
WARM_SAG_STD = 0.05  # of the log of the model's sag, for its error and that of the forecast temperature
FROST_SAG_STD = 0.09
FROST_KEPT_WARMING = 0.7  # as a share of the thermal model's


def sag_std(temperature_c: float) -> float:
    return WARM_SAG_STD + _frost_share(temperature_c) * (FROST_SAG_STD - WARM_SAG_STD)


def kept_warming(temperature_c: float) -> float:
    return 1.0 + _frost_share(temperature_c) * (FROST_KEPT_WARMING - 1.0)


def _frost_share(temperature_c: float) -> float:
    return 0.0 if isnan(temperature_c) else min(max((COLD_C - temperature_c) / (COLD_C - FROST_C), 0.0), 1.0)
