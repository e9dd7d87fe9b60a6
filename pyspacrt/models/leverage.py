"""How much of a fit's mean leverage a test allows for."""

from typing import Any

import numpy as np

_NEGLIGIBLE = 0.025
"""Up to here a level of 0.01 is off by under 10%, as a tail may be, and the test stays the paper's to the digit. Past
it the allowance sets in steeply, but without a step."""


def allowed_leverage(leverage: Any) -> Any:
    return np.clip(4 * (leverage - _NEGLIGIBLE), 0, np.clip(leverage, 0, 0.99))
