"""What the variants predict: each trait's score residual under its null model, on one set of samples.

All traits share the samples that have every covariate, so that they can share the genotypes' Gram matrix. A sample that
lacks a trait has the residual 0, which is mean imputation.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.trait import SharedCovariates, Trait
from pyspacrt.gwas.null_models.fixed_effects import cox_effects, glm_effects, glm_fit
from pyspacrt.gwas.null_models.method_interface import Context, FittedTrait
from pyspacrt.models.design import build_design

N_FOLDS = 10
"""Each sample is predicted from 90% of the others. The folds split the work, so more of them cost little."""
_LEAST_SAMPLES = 2 * N_FOLDS


class Folds(NamedTuple):
    """The shared samples, sorted by fold. Their places in that order are the *rows* of a run."""

    samples: np.ndarray
    """Each row's place in the genotype file."""
    bounds: np.ndarray
    """Fold k has the rows from bounds[k] to bounds[k + 1]."""
    basis: np.ndarray
    """Covariates x rows: an orthogonal basis, with mean squares of 1, in single precision."""

    @classmethod
    def of(cls, shared: SharedCovariates, ids: list[str]) -> "Folds":
        """`ids` are those of the genotype file. The folds come from them, so the order of a file has no say.

        That also spreads each family over the folds, which lets relatives predict one another.
        """
        n = shared.samples.size
        if n < _LEAST_SAMPLES:
            raise InputError(f"Only {n} samples have genotypes and covariates, which is too few to cross-validate.")
        digests = [hashlib.blake2b(ids[sample].encode(), digest_size=8).digest() for sample in shared.samples]
        fold = np.empty(n, int)
        fold[np.argsort(np.frombuffer(b"".join(digests), ">u8"), kind="stable")] = np.arange(n) % N_FOLDS
        order = np.lexsort((shared.samples, fold))

        basis = build_design(shared.covariates).least_squares.basis()
        scaled = np.ascontiguousarray(basis[order].T * np.sqrt(n), np.float32)
        return cls(shared.samples[order], np.append(0, np.cumsum(np.bincount(fold))), scaled)

    def places(self, n_file: int) -> np.ndarray:
        """Each genotyped sample's row. Those that are not used get the one after the last."""
        places = np.full(n_file, self.samples.size, np.uint32)
        places[self.samples] = np.arange(self.samples.size)
        return places


class Response(FittedTrait):
    """A trait's null model, reduced to what predicting it needs. Its arrays have an entry for each of its `samples`."""

    def __init__(self, trait: Trait, context: Context) -> None:
        super().__init__(trait)
        is_survival = "time" in trait.columns
        effects = cox_effects(trait) if is_survival else glm_effects(trait, glm_fit(trait, context))
        self.family = "survival" if is_survival else context.family
        self.samples = trait.samples
        self.curve = effects.curve
        """How the log-likelihood bends as the linear predictor moves. None for a quantitative trait."""
        # A quantitative trait is predicted in units of its residuals' standard deviation, as in REGENIE.
        self.score = effects.score / np.sqrt(effects.unit)

    def standardised(self, places: np.ndarray, n_rows: int) -> np.ndarray:
        """The residual of each row, with variance 1 where the trait is known. `places` is from `Folds.places`."""
        values = np.zeros(n_rows, np.float32)
        values[places[self.samples]] = self.score / self.score.std()
        return values


def fit_response(trait: Trait, context: Context) -> list[Response]:
    """As a method of `NullModels`."""
    return [Response(trait, context)]
