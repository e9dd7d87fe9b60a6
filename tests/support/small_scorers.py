"""The inputs of `gwas.scoring`, built straight from small arrays."""

import numpy as np
import statsmodels.api as sm

from pyspacrt.gwas.inputs.genotype_matrix import Variant, _MatrixBlock
from pyspacrt.gwas.null_models.effect_model import Curve, EffectModel
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.models.regressors import Regressors, RowDesign, padded_zeros
from pyspacrt.scan.outcomes import ScanOptions


def columns(values):
    return np.reshape(values, (len(values), -1)).astype(float)


def regressors_of(n, x=None):
    """An intercept and the covariates x."""
    x = np.empty((n, 0)) if x is None else columns(x)
    padded = padded_zeros(n, x.shape[1])
    padded[:, : x.shape[1]] = x
    return Regressors(RowDesign(np.zeros(n, np.int32), 1, padded), np.arange(n), True)


def projector_of(score, x=None, information=1.0, extra=1.0, cross=None):
    n = score.size
    return Projector(np.arange(n), n, regressors_of(n, x), score, information, extra, cross)


def batch_of(g, plan=None):
    g = columns(g)
    names = [Variant("0", j + 1, "ALT", "REF", str(j)) for j in range(g.shape[1])]
    piece = next(_MatrixBlock(names, g.T).pieces())
    assert len(piece.variants) == len(names)
    return Batch.of(piece, len(g), "additive", plan)


def variants_of(g, plan=None):
    batch = batch_of(g, plan)
    fills = np.nanmean(columns(g), axis=0) - batch.coded.base
    return Variants(batch.coded_sums, np.arange(fills.size), fills)


def linear_model(residual, x=None):
    n = residual.size
    return EffectModel(np.arange(n), regressors_of(n, x), residual, np.ones(n))


def logistic_model(y, x=None, mean=None):
    """At the means that statsmodels fits, unless they are given."""
    n = y.size
    if mean is None:
        mean = np.full(n, y.mean()) if x is None else sm.Logit(y, np.c_[np.ones(n), x]).fit(disp=0).predict()
    variance = mean * (1 - mean)
    curve = Curve(columns(variance), columns(mean))
    return EffectModel(np.arange(n), regressors_of(n, x), y - mean, variance, curve, is_logistic=True)


def null_of(law, model, **fields):
    return Null(law, model.score, model.regressors, model.samples, model, **fields)


def settings_of(tail="checked", alternative="two-sided", **fields):
    return VariantSettings(ScanOptions(alternative, "outward", tail), **fields)


def scored(scorer, g, **settings):
    batch = batch_of(g)
    table = VariantTable(batch.ids.size)
    scorer.test(batch, settings_of(**{"effect_size": "one_step"} | settings), table)
    return table


def two_groups():
    """Membership of a small group, residuals that are three times as large in it, and a variant of that group alone."""
    is_small = np.arange(4000) < 400
    residual = np.tile([1.0, -1.0], 2000) * np.where(is_small, 3, 1)
    return is_small, residual / residual.std(), np.arange(4000) < 60
