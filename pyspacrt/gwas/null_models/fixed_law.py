"""A null model whose law is the same for all variants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.models.regressors import Regressors
from pyspacrt.tails.laws.standard import Law

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True)
class Null:
    """The paper's construction: S = sum a_i (W_i - E W_i), with a the genotype less its fit on the `regressors`."""

    law: Law
    residual: np.ndarray
    regressors: Regressors
    samples: np.ndarray
    effects: EffectModel
    tests_effects_score: bool = False
    """Whether the score and its variance are also those of `effects`."""
    factor: np.ndarray | float = 1.0
    """Multiplies the weights, for a link that is not canonical."""
    variance_ratios: Sequence[float] = (1.0,)
    """The square of the paper's c."""
    fades_ratio: bool = False
    """Whether rare variants go without a ratio under 1, which would push their scores out of the support."""
    cross: "sparse.csr_array | np.ndarray | None" = None
    """The covariances of relatives' residuals. Each reference sum is scaled to the variance that they give."""
    fades_cross: bool = True
    """Whether rare variants go without a negative part of those, which a linear model alone gives exactly."""
    clusters: Clusters | None = None
    strata: np.ndarray | None = None
    """If given, a common variant's genotypes are redrawn, at their spread in each stratum, and the residuals stay."""
    has_local_variance: bool = False
    """Whether a variant that is concentrated among larger residuals gets their variance; see `LocalVariance`."""
    spatest_rules: bool = False

    @property
    def variances(self) -> np.ndarray:
        """Of each person's score."""
        return np.broadcast_to(self.law.variance * self.factor**2, self.residual.size)
