"""The laws that resampled terms are drawn from. Each parameter is a scalar or has one value an observation."""

from pyspacrt.tails.laws.dependent_blocks import Blocks
from pyspacrt.tails.laws.standard import (
    Bernoulli,
    Binomial,
    Categorical,
    Empirical,
    Law,
    NegativeBinomial,
    Normal,
    Poisson,
    Rademacher,
)

__all__ = [
    "Bernoulli",
    "Binomial",
    "Blocks",
    "Categorical",
    "Empirical",
    "Law",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Rademacher",
]
