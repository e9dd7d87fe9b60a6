"""Sums whose terms have outliers or much overdispersion, against exact convolution; and merged sums."""

import numpy as np
import pytest
from scipy import fft, sparse

import pyspacrt as ps
from pyspacrt.tails.approximate.merged_sums import merged_block
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.options import TailOptions
from validation.rungs import counted

SIZE = 1 << 20
NORMAL = np.random.default_rng(0).normal(size=20_000)
TRAITS = {
    "log-normal": np.rint(20 * np.append(np.exp(NORMAL), 235)),
    "strays": np.rint(8 * np.append(NORMAL, [40, -60, 999])),
}


def upper_tails(phi, mean, counts):
    """Each centred value of a sum with these counts of whole-number weights, and the chance of one as large."""
    k = np.arange(SIZE // 2 + 1)
    masses = fft.irfft(np.prod([phi[k * weight % SIZE] ** count for weight, count in counts.items()], axis=0), SIZE)
    centre = mean * sum(weight * count for weight, count in counts.items())
    masses = np.roll(masses, SIZE // 2 - int(centre))
    return np.arange(SIZE) - SIZE // 2 + int(centre) - centre, np.cumsum(masses[::-1])[::-1]


def weights_of(counts):
    return np.repeat(list(counts), list(counts.values())) * 1.0


@pytest.mark.parametrize("counts", [{10: 300, 20: 20, -1: 3400}, {-10: 300, 1: 3000}, {5: 500, -5: 500}])
@pytest.mark.parametrize("trait", TRAITS)
def test_outliers_have_the_tail_of_their_convolution(trait, counts):
    values = TRAITS[trait].astype(int)
    law = ps.laws.Empirical(values)
    assert law._clipped_transforms is not None
    sums, tails = upper_tails(fft.fft(np.bincount(values % SIZE, minlength=SIZE) / values.size), values.mean(), counts)
    for place in np.searchsorted(-tails, [-0.04, -1e-3, -3e-5]):
        found = ps.tail_probability(law, weights_of(counts), sums[place] - 0.5)
        assert found.pvalue == pytest.approx(tails[place], rel=0.01) and found.tail == "exact"


def test_a_binary_traits_residuals_are_not_outliers():
    rng = np.random.default_rng(1)
    chances = rng.uniform(0.005, 0.03, 20_000)
    assert ps.laws.Empirical(rng.binomial(1, chances) - chances)._clipped_transforms is None


def test_overdispersed_counts_have_a_compiled_exact_tail():
    size, chance, counts = 0.3, 0.03, {1000: 1, -1: 900, -2: 300, 3: 3000}
    mean = size * (1 - chance) / chance
    phi = (chance / (1 - (1 - chance) * np.exp(-2j * np.pi * np.arange(SIZE) / SIZE))) ** size
    sums, tails = upper_tails(phi, mean, counts)
    place, law, weights = np.searchsorted(-tails, -1e-3), ps.laws.NegativeBinomial(mean, 1 / size), weights_of(counts)
    z = np.array([(sums[place] - 0.5) / np.sqrt(law.variance[0] * weights @ weights)])
    (found,) = SumBlock(law, weights).upper_tails(np.zeros(1, int), np.ones(1), z, np.full(1, -np.inf), 0.05)
    assert np.exp(found["log_tail"]) == pytest.approx(tails[place], rel=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("trait", [*TRAITS, "counts"])
def test_no_rare_variant_of_such_a_trait_needs_the_plain_engine(trait):
    rng = np.random.default_rng(2)
    y = rng.negative_binomial(0.3, 0.01, 20_000) if trait == "counts" else TRAITS[trait]
    carriers = rng.choice(np.argsort(y)[-1000:], (20, 3), replace=False)
    genotypes = sparse.csc_array((np.ones(60), carriers.ravel(), 3 * np.arange(21)), (y.size, 20))
    family = "negative_binomial" if trait == "counts" else "gaussian"
    with counted() as tests:
        table = ps.run_gwas(genotypes, y, rng.normal(size=(y.size, 2)), family=family, threads=1)
    assert tests["climbed"] >= 15 and tests["plain"] == 0
    assert (table["p_value"] < 0.05).mean() > 0.5


def test_a_tail_that_misses_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr("pyspacrt.tails.exact.tilted._SINE_BUDGET", 1.0)
    weights = np.append(1, np.random.default_rng(3).normal(0, 1e-4, 30_000))
    found = ps.tail_probability(ps.laws.NegativeBinomial(5, 20), weights, 100, tail="exact")
    assert found.tail == "bounded" and found.pvalue == pytest.approx(found.bounds[1])


@pytest.mark.parametrize("kind", ["coins", "counts", "table"])
def test_merging_keeps_the_saddlepoint(kind):
    rng = np.random.default_rng(4)
    means = rng.beta(1, 20, 20_000)
    laws = {"coins": ps.laws.Bernoulli(means), "counts": ps.laws.NegativeBinomial(20 * means, 0.5)}
    law = laws.get(kind) or ps.laws.Empirical(rng.gamma(2, size=500))
    weights = rng.beta([[0.003], [0.05]], 0.5, (2, 20_000)) - rng.normal(0.003, 0.002, 20_000)
    z, options = np.array([5.0, -4.0]), TailOptions(two_sided="outward")
    block = merged_block(law, weights, z)
    assert block._weights.size < weights.size / 5
    for a, depth, found in zip(weights, z, block.saddlepoints(z, options).log_pvalue, strict=True):
        s = depth * np.sqrt(np.sum(law.variance * a**2))
        plain = ps.tail_probability(law, a, s, alternative="two-sided", two_sided="outward", tail="saddlepoint")
        assert found == pytest.approx(plain.log_pvalue, abs=2e-3)
