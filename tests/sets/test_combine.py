import math

import mpmath
import numpy as np
import pytest
from scipy import linalg, optimize, stats

from pyspacrt.kernels.tails.chi_squares import mixture_log_tail, mixture_quantile
from pyspacrt.sets import combine


@pytest.mark.parametrize("size", [1, 2, 7, 400])
@pytest.mark.parametrize("share", [1e-3, 0.5, 1, 1.01, 3, 30, 3000])
def test_equal_weights_give_the_chi_squared_law(size, share):
    expected = float(mpmath.log(mpmath.gammainc(size / 2, share * size / 2, regularized=True)))
    assert mixture_log_tail(np.full(size, 2.5), 2.5 * share * size) == pytest.approx(expected, abs=2e-6, rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_paired_weights_give_a_sum_of_exponentials(seed):
    rng = np.random.default_rng(seed)
    weights = np.sort(np.exp(rng.uniform(-9, 0, rng.integers(2, 30))))[::-1]
    x = 2 * weights.sum() * np.exp(rng.uniform(-2, 6))
    with mpmath.workdps(80):
        exact = list(map(mpmath.mpf, weights))
        tail = sum(mpmath.exp(-x / (2 * w)) * mpmath.fprod(w / (w - v) for v in exact if v != w) for w in exact)
    found = mixture_log_tail(np.repeat(weights, 2), x)
    assert found == pytest.approx(float(mpmath.log(tail)), abs=2e-6, rel=1e-9)
    assert found > -1e-3 or mixture_quantile(np.repeat(weights, 2), found) == pytest.approx(x, rel=1e-2)


def by_mpmath(values, counts, x):
    """The inversion integral along a ray from the saddlepoint, at another angle than the kernel's, to 30 digits."""
    with mpmath.workdps(30):
        terms = [(mpmath.mpf(float(value)), int(count)) for value, count in zip(values, counts, strict=True)]
        pole = 0.5 / max(values)
        root = optimize.brentq(lambda s: counts @ (values / (1 - 2 * values * s)) - x, -1e9, pole * (1 - 1e-14))
        spread = math.sqrt(2 * counts @ (values / (1 - 2 * values * root)) ** 2)
        start = mpmath.mpf(root if abs(root) * spread > 0.3 else 0.3 / spread)
        ray = mpmath.expjpi(0.3)

        def exponent(s):
            return -mpmath.fsum(count * mpmath.log(1 - 2 * value * s) for value, count in terms) / 2 - s * x

        def integrand(r):
            return (mpmath.exp(exponent(start + r * ray) - exponent(start)) * ray / (start + r * ray)).imag

        part = (
            mpmath.quad(integrand, [0, *(4.0 ** np.arange(-1, 6) / spread)]) / mpmath.pi * mpmath.exp(exponent(start))
        )
        return float(mpmath.log(part if start > 0 else 1 + part))


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 40))])
def test_generated_spectra_of_up_to_ten_thousand_terms(seed):
    rng = np.random.default_rng(seed)
    size = round(10 ** (seed % 5) * rng.uniform(0.6, 1))
    levels = np.sort(np.exp(rng.uniform(-rng.uniform(0.5, 9), 0, rng.integers(1, 6))))[::-1]
    counts = rng.multinomial(size - 1, rng.dirichlet(np.ones(levels.size)))
    values, counts = np.r_[1.0, levels], np.r_[1, counts]  # One term stands above the others, by any margin.
    x = max(counts @ values + rng.choice([-1, 0.1, 1, 3, 8, 30, 300]) * math.sqrt(2 * counts @ values**2), 0.05)
    found = mixture_log_tail(np.repeat(values, counts), x)
    assert found == pytest.approx(by_mpmath(values, counts, x), abs=1e-6, rel=1e-8)


@pytest.mark.parametrize("x", [1e5, 1e7, 1e9, 1e12])
def test_a_huge_statistic(x):
    expected = math.log(2) + stats.norm.logsf(math.sqrt(x)) - 50 * math.log1p(-0.1)
    assert mixture_log_tail(np.r_[1, np.full(100, 0.1)], x) == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("size", [1, 2, 9])
def test_one_reduction_gives_every_blends_eigenvalues(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    spectra = combine.Spectra(root @ root.T)
    for share in combine.SHARES:
        expected = np.linalg.eigvalsh(root.T @ ((1 - share) * np.eye(size) + share) @ root)[::-1]
        assert spectra.of(share) == pytest.approx(expected)


def test_skat_o_against_simulation_of_its_least_p_value():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6)) / 3 + np.eye(6)
    covariance, observed = root @ root.T, 0.72 * np.array([3.0, 2.5, -1, 2, 3.5, 0.5])
    spectra = combine.Spectra(covariance)
    burden = math.log(stats.chi2.sf(observed.sum() ** 2 / covariance.sum(), 1))
    blends = [
        mixture_log_tail(spectra.of(rho), (1 - rho) * observed @ observed + rho * observed.sum() ** 2)
        for rho in combine.SHARES
    ]
    least = min(burden, *blends)

    draws = rng.normal(size=(1_500_000, 6)) @ root.T
    skats, burdens = (draws**2).sum(axis=1), draws.sum(axis=1) ** 2
    is_as_extreme = burdens > stats.chi2.isf(math.exp(least), 1) * covariance.sum()
    for rho in combine.SHARES:
        is_as_extreme |= (1 - rho) * skats + rho * burdens > mixture_quantile(spectra.of(rho), least)
    assert math.exp(combine.skat_o(spectra, blends, burden)) == pytest.approx(is_as_extreme.mean(), rel=0.06)


def test_the_cauchy_combination():
    p, weights = np.array([0.2, 1e-4, 0.7]), np.array([1.0, 2, 3])
    assert math.exp(combine.cauchy(np.log(p), weights)) == pytest.approx(
        stats.cauchy.sf(weights @ stats.cauchy.isf(p) / 6)
    )
    assert combine.cauchy(np.array([-5000, -1.0]), np.ones(2)) == pytest.approx(-5000 + math.log(2))
    assert combine.cauchy(np.array([math.log(1e-6), 0.0]), np.ones(2)) == pytest.approx(math.log(2e-6), abs=0.01)


@pytest.mark.parametrize("weight", [0, 1e-17, 1e-14, 1e-12, 1e-3, 1])
def test_a_tiny_p_value_counts_only_by_its_weight_in_the_cauchy_combination(weight):
    """As a common variant's does in ACAT-V."""
    p, weights = np.array([1e-15, 0.1, 0.99]), np.array([weight, 1, 1])
    with mpmath.workdps(50):
        quantiles = [mpmath.cot(mpmath.pi * float(own)) for own in p]
        expected = float(0.5 - mpmath.atan(mpmath.fdot(weights.tolist(), quantiles) / weights.sum()) / mpmath.pi)
    assert math.exp(combine.cauchy(np.log(p), weights)) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("least", [-5.0, -20.0, -100.0, -1000.0, -1e5])
def test_skat_o_lies_between_its_least_p_value_and_bonferronis_bound(least):
    for seed in range(5):
        root = np.random.default_rng(seed).normal(size=(4, 4))
        blends = [least] + [-1.0] * (len(combine.SHARES) - 1)
        found = combine.skat_o(combine.Spectra(root @ root.T), blends, -1.0)
        assert least <= found <= least + math.log(len(blends) + 1) + 1e-9


def test_with_a_constant_burden_skat_o_is_skat():
    spectra = combine.Spectra(np.eye(4) - 1 / 4)
    skat = stats.chi2.logsf(20, 3)
    assert combine.skat_o(spectra, [skat] * len(combine.SHARES), 0.0) == pytest.approx(skat)


def test_the_scores_spectrum_given_their_sum():
    root = np.random.default_rng(0).normal(size=(5, 5))
    # The scores are root x, for a standard normal x. Given their sum, x varies only at right angles to root' 1.
    free = root @ linalg.null_space(root.sum(axis=0)[None])
    assert combine.Spectra(root @ root.T).given_the_burden() == pytest.approx(linalg.svdvals(free) ** 2)


def test_skat_o_keeps_its_level_when_one_variant_dominates():
    variances, level = np.r_[1, np.full(4, 0.1)], math.log(0.01)
    spectra, scores = (
        combine.Spectra(np.diag(variances)),
        np.random.default_rng(1).normal(0, variances**0.5, (10**5, 5)),
    )
    skat, burden = np.sum(scores**2, axis=1), scores.sum(axis=1) ** 2
    is_as_extreme = burden > stats.chi2.isf(0.01, 1) * variances.sum()
    for share in combine.SHARES:
        is_as_extreme |= (1 - share) * skat + share * burden > mixture_quantile(spectra.of(share), level)
    found = combine.skat_o(spectra, [level] * len(combine.SHARES), level)
    assert math.exp(found) == pytest.approx(is_as_extreme.mean(), rel=0.1)
