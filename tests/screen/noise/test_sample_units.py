import numpy as np
import pytest
from scipy import stats

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.noise.sample_units import SampleUnits


def values_of(counts, sample, depth, numeric=()):
    samples = Factor("sample", sample, list(map(str, range(sample.max() + 1))))
    units = SampleUnits(samples, 0 * sample, Covariates(sample.size, list(numeric)), np.log(depth))
    block = MatrixGenes(counts).block(np.arange(counts.shape[1]))
    return units, *units.of_genes(GeneCounts(block, np.arange(sample.size), sample.size))


@pytest.mark.parametrize("expected", [0.1, 1, 4, 30, 500])
def test_a_unit_s_value_has_the_stated_mean_and_variance_at_any_count(expected):
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(20_000), 20)
    depth = rng.lognormal(0, 0.4, sample.size)
    counts = rng.poisson(expected / 20 * depth * rng.gamma(4, 0.25, sample.size))[:, None]
    _, found, (dispersion,) = values_of(counts, sample, depth)
    z = found.values / np.sqrt(found.variances)
    assert abs(z.mean()) < 0.04 and 0.65 < z.var() < 1.08
    assert dispersion == pytest.approx(0.25, abs=0.02 + 0.15 / expected)


def test_a_covariate_of_cells_is_fitted_inside_the_samples_and_costs_no_degree_of_freedom():
    rng, sample = np.random.default_rng(1), np.repeat(np.arange(4), 3000)
    is_rich = (rng.random(sample.size) < np.array([0.1, 0.3, 0.6, 0.9])[sample]) * 1.0
    age = sample + rng.normal(0, 0.01, sample.size)
    counts = rng.poisson(5 * 3**is_rich)[:, None]
    units, found, _ = values_of(counts, sample, np.ones(sample.size), [("type", is_rich)])
    assert np.abs(found.values).max() < 0.02 and not units.covariates.numeric
    assert len(values_of(counts, sample, np.ones(sample.size), [("age", age)])[0].covariates.numeric) == 1


def test_the_dispersion_of_poisson_counts_is_0_and_that_of_others_is_found_in_small_units():
    rng, sample = np.random.default_rng(2), np.repeat(np.arange(10_000), 5)
    counts = rng.poisson(0.4 * np.column_stack([np.ones(sample.size), rng.gamma(5, 0.2, sample.size)]))
    dispersions = values_of(counts, sample, np.ones(sample.size))[2]
    assert dispersions == pytest.approx([0, 0.2], abs=0.045)


def test_a_response_is_scaled_by_the_pooled_standard_deviation_of_student_s_test():
    sample, response = np.repeat([0, 1], [3, 4]), np.random.default_rng(3).normal(size=7)
    units = SampleUnits(Factor("sample", sample, ["a", "b"]), 0 * sample, Covariates(7, []), np.zeros(7))
    (values,), (variances,), _ = units.of_responses(response[None])
    t = (values[0] - values[1]) / np.sqrt(variances.sum())
    assert t == pytest.approx(stats.ttest_ind(response[:3], response[3:]).statistic)
