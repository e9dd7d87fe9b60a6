"""A trait and its context from arrays, for tests that call a null model's own functions."""

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.method_interface import Context
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.models.covariates import parse_covariates


def trait_and_context(y, family, covariates=None, *, samples=None, columns=None, published=False, **options):
    """The samples are named by their numbers. `samples` has each row's, if some have several rows."""
    y = np.asarray(y, float)
    samples = np.arange(y.size) if samples is None else samples
    n = int(samples.max()) + 1
    trait = Trait("y", y, samples, parse_covariates(covariates, y.size), columns or {}, {"used": n})
    return trait, Context(SampleIndex(range(n)), family, "two_step", options, published)


def null_of(models):
    """The null distribution of a method's only model."""
    (model,) = models
    return model.scorer("1")._null
