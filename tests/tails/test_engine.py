import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt import laws


def table_cgf(values, masses):
    with mp.workdps(400):
        masses = [mp.mpf(m) / mp.fsum(masses) for m in masses]
        mean = mp.fdot(values, masses)
    return lambda u: mp.log(mp.fsum(m * mp.exp(u * (v - mean)) for v, m in zip(values, masses, strict=True)))


def binomial_cgf(n, p):
    return lambda u: n * (mp.log1p(mp.mpf(p) * mp.expm1(u)) - u * p)


def negative_binomial_cgf(mean, dispersion):
    return lambda u: -mp.log1p(-mp.mpf(dispersion) * mean * mp.expm1(u)) / dispersion - u * mean


P, MEANS = [0.002, 0.3, 0.97], [0.01, 2.0, 40.0]
VALUES, MASSES = [-1.0, 0.5, 3.0], [[0.2, 0.7, 0.1], [0.9, 0.05, 0.05], [0.001, 0.5, 0.499]]
SAMPLE = np.random.default_rng(0).exponential(size=60).tolist()
COPIES = 2500
CASES = {
    "bernoulli": (lambda r: laws.Bernoulli(r(P)), [binomial_cgf(1, p) for p in P]),
    "binomial": (lambda r: laws.Binomial(r([2, 2, 2]), r(P)), [binomial_cgf(2, p) for p in P]),
    "poisson": (lambda r: laws.Poisson(r(MEANS)), [lambda u, m=m: m * (mp.expm1(u) - u) for m in MEANS]),
    "negative_binomial": (
        lambda r: laws.NegativeBinomial(r(MEANS), 0.7),
        [negative_binomial_cgf(m, 0.7) for m in MEANS],
    ),
    "normal": (lambda r: laws.Normal(1, r(MEANS)), [lambda u, m=m: (u * m) ** 2 / 2 for m in MEANS]),
    "categorical": (lambda r: laws.Categorical(VALUES, r(MASSES)), [table_cgf(VALUES, m) for m in MASSES]),
    "empirical": (lambda r: laws.Empirical(SAMPLE), [table_cgf(SAMPLE, [1] * 60)] * 3),
    "rademacher": (lambda r: laws.Rademacher(), [table_cgf([-1, 1], [1, 1])] * 3),
}
WEIGHTS = [1.7, -0.6, 0.11]


def repeated(values):
    return np.repeat(values, COPIES, axis=0)


def reference_point(terms, copies, t):
    """The cutoff whose saddlepoint is t, and both formulas' log tails away from zero there."""

    def cgf(t):
        return copies * mp.fsum(term(t * a) for term, a in zip(terms, WEIGHTS, strict=True))

    s = mp.diff(cgf, t)
    r, u = mp.sqrt(2 * (t * s - cgf(t))), abs(t) * mp.sqrt(mp.diff(cgf, t, 2))
    return s, mp.log(mp.ncdf(-r) + mp.npdf(r) * (1 / u - 1 / r)), mp.log(mp.ncdf(-r - mp.log(u / r) / r))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("sign", [1, -1])
@mp.workdps(80)
def test_log_pvalue_against_mpmath_from_the_centre_to_1e_minus_1000(name, sign):
    build, terms = CASES[name]
    law = build(repeated)
    weights = repeated(WEIGHTS)
    alternative = "greater" if sign > 0 else "less"
    t, deepest = mp.mpf(sign) * 1e-9 / math.sqrt(np.sum(weights**2 * law.variance)), 0
    while deepest > -2303:
        s, lugannani_rice, barndorff = reference_point(terms, COPIES, t)
        for tail, truth in (("saddlepoint", lugannani_rice), ("barndorff_nielsen", barndorff)):
            for scale in (1, 1e8, 1e-8):
                result = ps.tail_probability(law, weights * scale, float(s) * scale, alternative=alternative, tail=tail)
                assert (result.tail, result.status) == (tail, "ok")
                assert result.log_pvalue == pytest.approx(float(truth), abs=1e-8, rel=0)
        deepest = lugannani_rice
        t *= 7 if deepest > -0.75 else 1.4
    assert result.pvalue == 0.0


@mp.workdps(80)
def test_root_beside_the_negative_binomial_pole():
    build, terms = CASES["negative_binomial"]
    pole = mp.log1p(1 / (mp.mpf(0.7) * 40)) / WEIGHTS[2]
    s, truth, _ = reference_point(terms, 1, pole * (1 - mp.mpf("5e-4")))
    assert truth < -2303
    result = ps.tail_probability(build(np.array), WEIGHTS, float(s))
    assert result.log_pvalue == pytest.approx(float(truth), abs=1e-7, rel=0)


@pytest.mark.parametrize("name", CASES)
@mp.workdps(60)
def test_cgf_moments_and_bernstein_scale_against_mpmath(name):
    build, terms = CASES[name]
    law = build(np.array)
    for derivative in range(3):
        truth = [float(mp.diff(term, 0.02, derivative)) for term in terms]
        assert np.broadcast_to(law.cgf(0.02, derivative), 3) == pytest.approx(truth, rel=1e-10, abs=0)
    for i in range(law.mean.size):
        moments = mp.taylor(lambda u, i=i: mp.exp(terms[i](u)), 0, 12)
        assert 2 * float(moments[2]) == pytest.approx(law.variance[i], rel=1e-10, abs=0)
        for k in range(3, 13):  # The normal law meets the bound at k = 4, hence the rounding allowance.
            assert abs(moments[k]) <= law.bernstein_scale[i] ** (k - 2) * law.variance[i] / 2 * (1 + 1e-14)
        cumulants = [float(c * mp.factorial(k)) for k, c in enumerate(mp.taylor(terms[i], 0, 10))]
        known = law._cumulants()[2:, i]  # Series take eight; a table has ten, to bound what they leave.
        assert known == pytest.approx(cumulants[2 : max(9, 2 + known.size)], rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_samples_have_the_laws_mean_variance_and_support(name):
    law = CASES[name][0](np.array)
    draws = law.sample((200_000, 3), rng=1)
    assert np.all(np.abs(draws.mean(axis=0) - law.mean) < 5 * np.sqrt(law.variance / len(draws)))
    assert draws.var(axis=0) == pytest.approx(np.broadcast_to(law.variance, 3), rel=0.25, abs=0)
    assert np.all((draws >= law.support[0]) & (draws <= law.support[1]))


def test_smooth_and_monotone_through_zero_and_meets_the_papers_limit():
    rng = np.random.default_rng(2)
    p, a = rng.uniform(0.001, 0.05, 400), rng.exponential(size=400) - 0.2
    v = p * (1 - p)
    limit = 0.5 - (a**3 @ (v * (1 - 2 * p))) / (6 * math.sqrt(2 * math.pi) * (a**2 @ v) ** 1.5)
    law, side = laws.Bernoulli(p), np.geomspace(1e-13, 2, 300)
    cutoffs = np.r_[-side[::-1], 0, side]
    values = np.array([ps.tail_probability(law, a, s).pvalue for s in cutoffs])
    assert values[300] == pytest.approx(limit, rel=1e-12, abs=0)
    assert np.all(np.diff(values) <= 2e-16)
    assert np.all(np.abs(np.diff(values)) <= 0.2 * np.diff(cutoffs) + 1e-15)


def test_diagnostics_match_the_papers_bernoulli_illustration():
    n, p, s = 1000, 0.02, 9.0
    d = ps.tail_probability(laws.Bernoulli(p), np.ones(n), s).diagnostics
    variance = n * p * (1 - p)
    z = s / math.sqrt(variance)
    expected = ((p * (1 - p)) ** -0.5, z, s / variance, (1 + z) / math.sqrt(variance))
    assert (d.B, d.Z, d.D, d.error_scale) == pytest.approx(expected, rel=1e-12, abs=0)


def test_edges_of_the_support():
    law, a = laws.Bernoulli([0.1, 0.2, 0.3]), np.array([1.0, 2.0, -1.0])
    top = 3 - a @ law.mean
    edge = ps.tail_probability(law, a, top)
    assert (edge.pvalue, edge.tail, edge.status) == (pytest.approx(0.1 * 0.2 * 0.7), "exact", "no_saddlepoint")
    assert ps.tail_probability(law, a, top + 0.01).log_pvalue == -math.inf
    assert ps.tail_probability(law, a, top + 0.01, alternative="less").pvalue == 1
    assert ps.tail_probability(law, a, top, fallback="one").pvalue == 1
    floor = ps.tail_probability(laws.NegativeBinomial(2, 0.5), np.ones(3), -6, alternative="less")
    assert floor.pvalue == pytest.approx(stats.nbinom.pmf(0, 2, 0.5) ** 3)


@pytest.mark.parametrize("tail", ["saddlepoint", "exact", "auto", "normal", "monte_carlo"])
def test_zero_variance_is_degenerate(tail):
    for law, a in ((laws.Bernoulli([0, 1]), [1, 2]), (laws.Poisson(3), [0, 0])):
        result = ps.tail_probability(law, a, 0.0, tail=tail)
        assert (result.pvalue, result.status) == (1, "degenerate")


def test_formula_out_of_range_falls_back_and_says_so():
    law = laws.Bernoulli(1e-4)
    result = ps.tail_probability(law, [1.0, 2.0], 1e-4)
    assert (result.status, result.tail) == ("out_of_range", "exact")
    assert result.pvalue == pytest.approx(1 - (1 - 1e-4) ** 2)


def test_two_sided_conventions():
    law, a = laws.Poisson(0.3), np.random.default_rng(3).exponential(size=200)
    upper, lower = (ps.tail_probability(law, a, 20, alternative=side).pvalue for side in ("greater", "less"))
    mirrored = ps.tail_probability(law, a, -20, alternative="less").pvalue
    assert upper + lower == pytest.approx(1)
    assert ps.tail_probability(law, a, 20, alternative="two-sided").pvalue == pytest.approx(2 * upper)
    outward = {"alternative": "two-sided", "two_sided": "outward"}
    assert ps.tail_probability(law, a, 20, **outward).pvalue == pytest.approx(upper + mirrored)
    assert ps.tail_probability(law, a, 0, **outward).pvalue == 1


def test_normal_tail_against_scipy():
    for z in (-3, 0, 2, 24.9, 25.1, 200):
        result = ps.tail_probability(laws.Rademacher(), np.ones(4), 2 * z, tail="normal")
        assert result.log_pvalue == pytest.approx(stats.norm.logsf(z), rel=1e-12, abs=0)


@pytest.mark.parametrize("law", [laws.Bernoulli(0.3), laws.Bernoulli(0.7), laws.Categorical([0, 1], [0.7, 0.3])])
def test_monte_carlo_counts_ties_and_adds_one(law):
    a, p = np.full(20, 0.1), law.mean[0]
    options = {"tail": "monte_carlo", "n_resamples": 40_000, "rng": 1}
    s = 0.1 * (round(20 * p) + 2 - 20 * p)
    result = ps.tail_probability(law, a, s, **options)
    assert result.pvalue == pytest.approx(stats.binom.sf(round(20 * p) + 1, 20, p), rel=0.04, abs=0)
    assert result == ps.tail_probability(law, a, s, **options)
    assert ps.tail_probability(law, a, 99, **options).pvalue == pytest.approx(1 / 40_001)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: laws.Bernoulli([0.1, 1.2]), "row 1"),
        (lambda: laws.Poisson(np.nan), "mean"),
        (lambda: laws.Binomial(2.5, 0.1), "whole"),
        (lambda: laws.Categorical([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: ps.tail_probability(laws.Bernoulli([0.1, 0.2]), [1, 2, 3], 0), "weights has 3"),
        (lambda: ps.tail_probability(laws.Rademacher(), [1], np.nan), "statistic"),
        (lambda: ps.tail_probability(laws.Rademacher(), [1], 0, tail="best"), "tail must be one of"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ps.InputError, match=words):
        call()
