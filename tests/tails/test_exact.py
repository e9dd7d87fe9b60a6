import math

import numpy as np
import pytest
from scipy import special, stats

import pyspacrt as ps
from pyspacrt import laws


def exact(law, a, s, **options):
    return ps.tail_probability(law, a, s, tail="exact", **options)


def check(result, truth, rtol=0.01):
    low, high = result.bounds
    assert low <= truth * (1 + 1e-11) and truth * (1 - 1e-11) <= high
    assert low <= result.pvalue <= high <= low * (1 + rtol)


def all_outcomes(a, values, masses):
    sums, chances = np.zeros(1), np.ones(1)
    for weight, row in zip(a, masses, strict=True):
        sums = np.add.outer(sums, weight * (values - row @ values)).ravel()
        chances = np.outer(chances, row).ravel()
    return sums, chances


def random_case(seed):
    rng = np.random.default_rng(seed)
    kind = seed % 5
    n = int(rng.integers(1, [19, 11, 9, 19, 4][kind]))
    a = [rng.normal(size=n), rng.integers(-2, 4, n) - 0.37, rng.integers(1, 5, n) * 0.1][seed % 3]
    p = special.expit(rng.normal(-2, 3, n))
    if kind < 2:
        values = np.arange(kind + 2.0)
        return laws.Binomial(kind + 1, p), a, values, stats.binom.pmf(values, kind + 1, p[:, None])
    if kind == 2:
        values, masses = rng.normal(size=4), rng.dirichlet(np.full(4, 0.5), n)
        return laws.Categorical(values, masses), a, values, masses
    if kind == 3:
        return laws.Rademacher(), a, np.array([-1.0, 1.0]), np.full((n, 2), 0.5)
    values = np.arange(70.0)
    return laws.NegativeBinomial(p, 0.5), a, values, stats.nbinom.pmf(values, 2, 2 / (2 + p[:, None]))


@pytest.mark.parametrize("seed", range(60))
def test_against_full_enumeration(seed):
    law, a, values, masses = random_case(seed)
    sums, chances = all_outcomes(a, values, masses)
    rng = np.random.default_rng(seed)
    flattened = np.where(chances > 1e-12, chances**0.3, 0)
    for s in [*rng.choice(sums, 3, p=flattened / flattened.sum()), rng.normal(0, 0.5)]:
        upper, lower = chances[sums >= s - 1e-11].sum(), chances[sums <= s + 1e-11].sum()
        check(exact(law, a, s), upper)
        check(exact(law, a, s, alternative="less"), lower)
        check(exact(law, a, s, alternative="two-sided"), min(1, 2 * min(upper, lower)))
        outward = chances[np.abs(sums) >= abs(s) - 1e-11].sum()
        check(exact(law, a, s, alternative="two-sided", two_sided="outward"), outward)


@pytest.mark.parametrize("seed", range(40))
def test_fourier_bounds_hold_without_enumeration(seed, monkeypatch):
    monkeypatch.setattr("pyspacrt.tails.exact.bounded_tail.enumerate_tail", lambda *_, **__: None)
    for module in ("inversion", "bounded_tail"):
        monkeypatch.setattr(f"pyspacrt.tails.exact.{module}.MAX_FREQUENCIES", 1 << 14)
    law, a, values, masses = random_case(seed)
    sums, chances = all_outcomes(a, values, masses)
    for s in (np.random.default_rng(seed).choice(sums, p=chances / chances.sum()), 0.3):
        low, high = exact(law, a, s).bounds
        assert low * (1 - 1e-11) <= chances[sums >= s - 1e-11].sum() <= high * (1 + 1e-11)


@pytest.mark.parametrize("count", [30, 50, 51, 70, 110, 190])
def test_binomial_and_poisson_closed_forms_to_1e_minus_50(count):
    n, a = 5000, np.full(5000, 0.3)
    s = 0.3 * (count - 50)
    check(exact(laws.Bernoulli(0.01), a, s), stats.binom.sf(count - 1, n, 0.01), 1e-6)
    check(exact(laws.Bernoulli(0.01), a, s, alternative="less"), stats.binom.cdf(count, n, 0.01), 1e-6)
    means = np.random.default_rng(0).dirichlet(np.ones(n)) * 50
    check(exact(laws.Poisson(means), a, s), stats.poisson.sf(count - 1, 50), 1e-6)
    check(exact(laws.Rademacher(), a, 0.6 * 3 * count), stats.binom.sf(2499 + 3 * count, n, 0.5), 1e-4)


def test_unequal_probabilities_on_a_lattice_against_convolution():
    rng = np.random.default_rng(1)
    p, steps = rng.beta(0.3, 2, 1500), rng.integers(1, 8, 1500)
    masses = np.ones(1)
    for chance, step in zip(p, steps, strict=True):
        masses = np.r_[masses * (1 - chance), np.zeros(step)] + np.r_[np.zeros(step), masses * chance]
    for cutoff in (int(p @ steps) + shift for shift in (-60, 1, 100, 800)):
        check(exact(laws.Bernoulli(p), steps / 7, (cutoff - p @ steps) / 7), masses[cutoff:].sum(), 1e-5)


def test_an_atom_among_many_distinct_weights_is_counted():
    # Weights exceed 1, so the sum is 0 or over 1, and the chance of 0 has a closed form.
    rng = np.random.default_rng(2)
    a, p = 1 + rng.random(1000), rng.uniform(0, 0.002, 1000)
    a[0], p[0] = -0.5, 0.5
    nothing = np.prod(1 - p[1:])
    check(exact(laws.Bernoulli(p), a, -a @ p), 1 - 0.5 * nothing)


def importance_sample(p, a, s, rng, draws=4000):
    from scipy.optimize import brentq

    t = brentq(lambda t: a @ (special.expit(special.logit(p) + t * a) - p) - s, 0, 50)
    tilted = special.expit(special.logit(p) + t * a)
    sums = np.concatenate([(rng.random((500, a.size)) < tilted) @ a for _ in range(draws // 500)]) - a @ p
    weights = np.exp(-t * (sums - s)) * (sums >= s)
    log_scale = np.sum(np.log1p(p * np.expm1(t * a)) - t * a * p) - t * s
    return log_scale + math.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(draws)


@pytest.mark.parametrize(("intercept", "depth"), [(-6, 1), (-5, 4), (-3, 3), (-3, 30), (0, 15)])
def test_against_importance_sampling(intercept, depth):
    rng = np.random.default_rng(3)
    u = rng.normal(size=5000)
    p, mean = special.expit(intercept + u), np.exp(-3 + u)
    a = rng.poisson(mean) - mean
    s = depth * math.sqrt(a**2 @ (p * (1 - p)))
    result = exact(laws.Bernoulli(p), a, s)
    log_truth, error = importance_sample(p, a, s, rng)
    assert abs(result.log_pvalue - log_truth) < 4 * error
    assert result.bounds[1] <= 1.01 * result.bounds[0]


@pytest.mark.parametrize(
    "law",
    [
        laws.Normal(0, 2),
        laws.Poisson(3000.0),
        laws.NegativeBinomial(200.0, 0.3),
        laws.Binomial(30, 0.45),
        laws.Empirical(np.random.default_rng(4).gamma(4, size=2000)),
    ],
)
def test_smooth_sums_agree_with_the_saddlepoint(law):
    a = np.random.default_rng(5).normal(size=2000)
    for depth in (-1, 0, 5):
        s = depth * math.sqrt(a @ a * law.variance[0])
        check(exact(law, a, s), ps.tail_probability(law, a, s).pvalue)


def test_an_unreachable_tolerance_gives_wider_bounds():
    a = np.random.default_rng(6).normal(size=300)
    result = exact(laws.Bernoulli(0.1), a, 9.0, rtol=1e-12)
    assert 1e-12 < result.bounds[1] / result.bounds[0] - 1 < 1e-3
    check(exact(laws.Bernoulli(0.1), a, 9.0), result.pvalue)


def test_auto_switches_on_a_lattice_and_not_on_a_smooth_sum():
    lattice = ps.tail_probability(laws.Bernoulli(0.002), np.ones(5000), 8.0, tail="auto")
    assert lattice.tail == "exact"
    assert lattice.pvalue == pytest.approx(stats.binom.sf(17, 5000, 0.002))
    a = np.random.default_rng(7).normal(size=5000)
    assert ps.tail_probability(laws.Bernoulli(0.1), a, 50.0, tail="auto").tail == "saddlepoint"


@pytest.mark.parametrize(("chance", "weight"), [(0, 100), (1, -1e9), (1e-40, 1e14)])
@pytest.mark.parametrize(("alternative", "s"), [("less", -6), ("greater", 6), ("two-sided", -6)])
def test_a_large_weight_on_a_row_that_never_moves_changes_nothing(chance, weight, alternative, s):
    law, weights = ps.laws.Bernoulli([0.5] * 20 + [chance]), [1] * 20 + [weight]
    truth = stats.binom.cdf(4, 20, 0.5) * (1 + (alternative == "two-sided"))
    for tail in ("exact", "auto"):
        found = ps.tail_probability(law, weights, s, alternative=alternative, tail=tail)
        assert found.bounds[0] <= truth <= found.bounds[1] and found.pvalue == pytest.approx(truth, rel=0.01, abs=0)


@pytest.mark.parametrize("tail", ["saddlepoint", "exact"])
def test_a_normal_tail_ignores_the_mean(tail):
    options = {"alternative": "two-sided", "two_sided": "outward", "tail": tail}
    found = ps.tail_probability(ps.laws.Normal(1e11, 1), np.ones(10_000), 500, **options)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(5), rel=1e-6, abs=0)
