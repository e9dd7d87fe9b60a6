"""What the genetics methods add to their published forms. Each is on by default; docs/methods.md derives them.

`release_0_2.genetics` switches them off, to reproduce that release's numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class GeneticSafeguards:
    """A flag switches a correction on. A function, where one is given, takes the place of today's step."""

    keeps_separated_fit: bool = True
    """Samples whose outcome the covariates separate are fitted exactly, and the rest by maximum likelihood. Otherwise
    any separation makes the null fit Firth's."""
    allows_for_fitted_covariates: bool = True
    """The fitted degrees of freedom are allowed for: in the residual variance, in the negative-binomial dispersion (Cox
    and Reid) and in a logistic model's overfitting."""
    tests_for_strata: bool = True
    """Variance strata are formed only where Levene's test finds a difference, and may follow a curve."""
    matches_local_variance: bool = True
    """A variant that is concentrated among samples with larger residuals gets their variance."""
    matches_relatives: bool = True
    """A GRM is brought to the scale of relationships, and the variance is matched to relatives' residuals."""
    share_of_covariance: Callable[[np.ndarray, Any, float], float] | None = None
    """Gives a factor on relatives' modelled covariances C. It takes the residuals, the GRM K, and sum C_ij K_ij."""
    binomial_misfits: Callable[..., np.ndarray] | None = None
    """Replaces SPAmix's check of the variants whose genotypes are not binomial."""
    least_squares_errors: bool = True
    """A linear slope has the standard error of least squares, and not the one that reproduces its p-value."""
    conditions_fully: bool = True
    """Conditioning follows the coding, drops samples without a call, and takes its variants out of sets."""
    refines_every_strict_tail: bool = True
    """The tails auto, exact and monte_carlo have no normal shortcut unless `normal_below` asks for one."""
