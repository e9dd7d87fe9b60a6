"""Tiny problems whose only purpose is to have the largest kernels compiled, ahead of the run that needs them."""

import numpy as np

from pyspacrt.io.results.files import number_line
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.kernels.variants.carriers import carriers_coefficients
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact.bounded_tail import compiled_tail
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.options import TailOptions

_COUNTS = np.arange(100.0) % 7


def fits() -> None:
    fit_glm(build_design(Covariates(_COUNTS.size)), _COUNTS, "poisson")


def dispersion() -> None:
    ml_dispersion(_COUNTS, np.full(_COUNTS.size, _COUNTS.mean()))


def saddlepoints() -> None:
    total = _smooth_sum()
    SumBlock(total.law, total.weights).saddlepoints(np.ones(1), TailOptions())


def exact_tail() -> None:
    total = _smooth_sum()
    compiled_tail(total, 3 * total.sd, rtol=0.01, floor=-np.inf, is_preferred=True)


def effect_sizes() -> None:
    no_carriers = np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0)
    curve = np.zeros((0, 1)), np.zeros((0, 1)), 1.0
    carriers_coefficients(no_carriers, curve, np.zeros(0))


def tables() -> None:
    number_line(_COUNTS)


def _smooth_sum() -> WeightedSum:
    rng = np.random.default_rng(0)
    return WeightedSum(Bernoulli(rng.uniform(0.1, 0.2, 2000)), rng.normal(size=2000))
