"""The laws that resampled terms are drawn from. Each parameter is a scalar or has one value an observation."""

from pyspacrt.tails.blocks import Blocks
from pyspacrt.tails.laws import (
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
