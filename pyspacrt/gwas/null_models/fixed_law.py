"""The null distribution of a score test, for the methods in which it is the same for all variants.

As in Table S1 of Niu et al., a variant's score is

    S = sum_i a_i (W_i - E W_i),    a_i = factor_i r_i

where r is the genotype less its weighted least-squares fit on the covariates. Under the null hypothesis a is fixed and
the W_i are drawn independently from `Null.law`. docs/methods.md gives the variance by which S is standardised.
"""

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
    """All that `ProjectedScorer` needs to test variants against one trait. Arrays have an entry for each row."""

    law: Law
    """The null distribution of the W_i."""
    residual: np.ndarray
    """The observed W_i - E W_i."""
    regressors: Regressors
    """The covariates for which each genotype is adjusted."""
    samples: np.ndarray
    """Each row's position in the genotype file."""
    effects: EffectModel
    """The likelihood from which effect sizes are estimated."""
    tests_effects_score: bool = False
    """Whether the score and its variance are also those of `effects`, so that the two can share their sums."""
    factor: np.ndarray | float = 1.0
    """Turns a residual into a score: 1 / (1 + dispersion x mean) for the negative binomial, whose link is not
    canonical. A mixed model with a genome-wide GRM also sets it, to give each row the model's variance."""
    variance_ratios: Sequence[float] = (1.0,)
    """The factor on Var S: one for all variants, or one for each of SAIGE's categories of minor allele count, from the
    rarest up. It is the square of c in Niu et al."""
    fades_ratio: bool = False
    """Whether a ratio under 1 is phased out for rare variants, whose scores it would push out of the support."""
    cross: "sparse.csr_array | np.ndarray | None" = None
    """Rows x rows, with 0 on the diagonal: the covariances of relatives' scores. The sum of independent terms that
    gives the tail is scaled to the variance that includes them."""
    fades_cross: bool = True
    """Whether those covariances are phased out for rare variants where they lower the variance. Only a linear model
    gives them exactly."""
    clusters: Clusters | None = None
    """The close relatives, so that a rare variant's related carriers can be resampled as one term."""
    strata: np.ndarray | None = None
    """Each row's stratum of residual variance. If given, a common variant is tested by resampling its genotypes, at
    their spread in each stratum, while the residuals stay fixed."""
    has_local_variance: bool = False
    """Whether a variant that is concentrated among larger residuals gets their variance; see `LocalVariance`."""
    spatest_rules: bool = False
    """Whether p-values follow the conventions of the R package SPAtest."""

    @property
    def variances(self) -> np.ndarray:
        """The variance of each row's score, factor_i^2 Var W_i."""
        return np.broadcast_to(self.law.variance * self.factor**2, self.residual.size)
