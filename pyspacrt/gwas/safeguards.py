"""What the genetics methods add to their published forms. Each is on by default; docs/methods.md derives them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class GeneticSafeguards:
    keeps_separated_fit: bool = True
    """Samples whose outcome the covariates give away are fitted exactly, and the rest by maximum likelihood."""
    allows_for_fitted_covariates: bool = True
    """In the residual variance, the dispersion (Cox and Reid) and a logistic model's overfitting."""
    tests_for_strata: bool = True
    """Variance strata are formed only where Levene's test finds a difference, and may follow a curve."""
    matches_local_variance: bool = True
    """A variant's variance allows for its carriers' own residuals."""
    matches_relatives: bool = True
    """A GRM is brought to the scale of relationships, and the variance is matched to relatives' residuals."""
    share_of_covariance: Callable[[np.ndarray, Any, float], float] | None = None
    """A factor on relatives' modelled covariance, from the residuals, the GRM and that covariance's sum over it."""
    binomial_misfits: Callable[..., np.ndarray] | None = None
    """Replaces SPAmix's check of the variants whose genotypes are not binomial."""
    own_standard_errors: bool = True
    """A linear slope's standard error is its own, and not the one that reproduces its p-value."""
    conditions_fully: bool = True
    """Conditioning follows the coding, drops samples without a call, and takes its variants out of sets."""
    refines_every_strict_tail: bool = True
    """The tails auto, exact and monte_carlo have no normal shortcut unless `normal_below` asks for one."""
