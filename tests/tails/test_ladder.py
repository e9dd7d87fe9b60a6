import numpy as np
import pytest
from scipy import special, stats

import pyspacrt as ps
from pyspacrt import laws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact.bounded_tail import compiled_tail
from pyspacrt.tails.laws.stratified import Stratified

N = 3000


def rare_variant(rng, carriers, variance):
    z, g = np.c_[np.ones(N), rng.normal(size=(N, 3))], np.arange(N) < carriers
    return g - z @ np.linalg.solve((z.T * variance) @ z, (z.T * variance) @ g)


def count_case(seed):
    rng = np.random.default_rng(seed)
    p = special.expit(rng.normal(rng.uniform(-4.5, -1), 0.5, N))
    law = [laws.Bernoulli(p), laws.Poisson(p), laws.NegativeBinomial(p, 3), laws.Binomial(2, p)][seed % 4]
    if seed % 3:
        return law, rare_variant(rng, int(rng.choice([1, 3, 12, 60, 400])), law.variance)
    mean = rng.lognormal(rng.uniform(-6, 1), 0.5, N)
    return law, rng.poisson(mean) - mean


def test_the_quick_route_mostly_applies_and_brackets_the_tail_that_visits_every_term():
    applied = 0
    for seed in range(36):
        law, a = count_case(seed)
        total, s = WeightedSum(law, a), [2.5, 4, 9][seed // 12] * np.sqrt(a**2 @ law.variance)
        if (logs := compiled_tail(total, s / total.unit, 0.01, -np.inf, True)) is not None:
            truth = ps.tail_probability(law, a, s, tail="exact", rtol=1e-3).log_pvalue
            assert logs[0] - 1e-3 <= truth <= logs[2] + 1e-3 and logs[1] == pytest.approx(truth, abs=0.01)
            applied += 1
    assert applied >= 32


@pytest.mark.parametrize("seed", range(24))
def test_the_default_keeps_its_promise(seed):
    law, a = count_case(seed)
    sd = np.sqrt(a**2 @ law.variance)
    for z, alternative in ((-1.5, "less"), (0.05, "greater"), (1.2, "two-sided"), (3, "greater"), (6, "two-sided")):
        default, exact, plain = (
            ps.tail_probability(law, a, z * sd, alternative=alternative, **tail)
            for tail in ({}, {"tail": "exact"}, {"tail": "saddlepoint"})
        )
        if min(default.pvalue, exact.pvalue) < 0.01:
            assert default.log_pvalue == pytest.approx(exact.log_pvalue, abs=0.06)
        assert default.tail == "exact" or default.pvalue == plain.pvalue


def test_a_lattice_gets_the_binomial_tail_and_a_smooth_sum_keeps_the_saddlepoint():
    few = ps.tail_probability(laws.Bernoulli(0.001), np.ones(1000), 5 - 1)
    assert (few.tail, few.pvalue) == ("exact", pytest.approx(stats.binom.sf(4, 1000, 0.001), rel=1e-6, abs=0))
    smooth = laws.Bernoulli(0.05), np.random.default_rng(0).exponential(size=N), 55
    assert ps.tail_probability(*smooth) == ps.tail_probability(*smooth, tail="saddlepoint")


def test_an_unlikely_large_term_does_not_hide_a_small_pvalue():
    # The one large weight holds nearly all of the variance, so z is 0.3 although the others are at their z = 3.5.
    a, p = np.r_[600, np.ones(400)], np.r_[0.002, np.full(400, 0.015)]
    result = ps.tail_probability(laws.Bernoulli(p), a, 15 - a @ p)
    assert abs(result.z) < 0.5
    assert result.pvalue == pytest.approx(0.002 + 0.998 * stats.binom.sf(14, 400, 0.015), rel=0.01, abs=0)


@pytest.mark.parametrize("carriers", [1, 4, 30])
@pytest.mark.parametrize("kind", ["log-normal", "rare events", "strata"])
def test_long_tables_against_resampling(kind, carriers):
    rng = np.random.default_rng(carriers)
    values = (rng.random(N) < 0.03) - rng.exponential(0.03, N) if kind == "rare events" else rng.lognormal(size=N)
    pools = [values[::2], 3 * values[1::2]] if kind == "strata" else [values]
    stratum = np.arange(N) % len(pools)
    law = Stratified([laws.Empirical(pool) for pool in pools], stratum) if kind == "strata" else laws.Empirical(values)
    a, pools = rare_variant(rng, carriers, np.ones(N)), [pool - pool.mean() for pool in pools]
    rest = np.sqrt(np.sum((a**2 * law.variance)[carriers:]))
    draws = sum(a[i] * rng.choice(pools[stratum[i]], 400_000) for i in range(carriers)) + rng.normal(0, rest, 400_000)
    assert ps.tail_probability(law, a, np.quantile(draws, 0.992)).pvalue == pytest.approx(0.008, rel=0.08, abs=0)
