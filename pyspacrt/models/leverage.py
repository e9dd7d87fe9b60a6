"""How much of a fit's mean leverage a test allows for.

A residual with the leverage h has only the share 1 - h of its error's variance. Tests correct for that, as the HC2
estimator does (MacKinnon and White 1985), with this in place of h:

    0                  up to h = 0.025
    4 (h - 0.025)      from there to h = 1/30, where it reaches h
    h                  beyond, up to 0.99
"""

from typing import Any

import numpy as np

_NEGLIGIBLE = 0.025
"""Up to here a level of 0.01 is off by under 10%, as a tail may be, and the test stays the paper's to the digit."""
_RAMP_SLOPE = 4
"""Past that the allowance sets in steeply, but without a step."""
_LARGEST = 0.99
"""It keeps 1 - h positive for a saturated fit."""


def allowed_leverage(leverage: Any) -> Any:
    """The part of a mean leverage, or of each in an array, that is corrected for."""
    in_full = np.clip(leverage, 0, _LARGEST)
    ramp = _RAMP_SLOPE * (leverage - _NEGLIGIBLE)
    return np.clip(ramp, 0, in_full)
