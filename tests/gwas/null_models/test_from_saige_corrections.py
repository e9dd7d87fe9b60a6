"""What is done with an imported model once it has been read."""

import numpy as np
import pytest
import statsmodels.api as sm

import pyspacrt as ps
from pyspacrt.gwas.null_models import from_saige
from pyspacrt.io.samples.saige import SaigeModel

N = 400
pytestmark = pytest.mark.filterwarnings("ignore:.* several cells a donor")


@pytest.fixture
def scan(monkeypatch, tmp_path):
    """Tests genotypes against a model of y that has only an intercept. Each sample has as many rows as any other."""
    (path := tmp_path / "model.rda").touch()

    def run(genotypes, y, kind, ratio=1.0, **options):
        samples = [str(sample) for sample in np.repeat(np.arange(N), y.size // N)]
        model = SaigeModel(samples, kind, y * 1.0, np.ones((y.size, 1)), {None: np.full(y.size, y.mean())}, 1.0)
        monkeypatch.setattr(from_saige, "read_null_model", lambda _: model)
        method = "saige_qtl" if kind == "count" else "saige"
        return ps.run_gwas(genotypes, null_model=path, variance_ratio=ratio, method=method, threads=1, **options)

    return run


@pytest.mark.parametrize("kind", ["binary", "quantitative"])
def test_a_ratio_under_one_spares_rare_variants(scan, kind):
    rng = np.random.default_rng(0)
    genotypes = np.c_[np.arange(N) == 0, rng.binomial(2, 0.4, N)]
    y = rng.binomial(1, 0.4, N) if kind == "binary" else rng.normal(size=N)
    y = y if kind == "binary" else y / y.std(ddof=1)
    whole, halved = (scan(genotypes, y, kind, ratio)["z"] for ratio in (1.0, 0.5))
    np.testing.assert_allclose((whole / halved) ** 2, [1, 0.5])


def test_a_small_effect_is_the_score_over_its_variance_with_the_ratio(scan):
    rng = np.random.default_rng(0)
    table = scan(rng.binomial(2, 0.4, (N, 5)), rng.binomial(1, 0.4, N), "binary", 0.5)
    np.testing.assert_allclose(table["beta"], table["z"] ** 2 / table["statistic"], rtol=0.03)


@pytest.mark.filterwarnings("ignore:.* inflation factor")
def test_cells_of_one_donor_are_not_independent_evidence(scan):
    rng = np.random.default_rng(0)
    data = rng.binomial(2, 0.3, (N, 200)), rng.poisson(np.repeat(rng.gamma(2, 1, N), 4))
    default, published = (np.mean(scan(*data, "count", published=own)["z"] ** 2) for own in (False, True))
    assert default == pytest.approx(1, abs=0.25) and published > 3


def test_the_effect_in_donors_cells_is_a_log_fold_change(scan):
    rng = np.random.default_rng(0)
    genotype = rng.binomial(2, 0.4, N)
    of_cells = np.repeat(genotype, 4)
    y = rng.poisson(2 * np.exp(0.1 * of_cells))
    expected = sm.GLM(y, sm.add_constant(of_cells), sm.families.Poisson()).fit().params[1]
    assert scan(genotype, y, "count")["beta"][0] == pytest.approx(expected, rel=0.2)


def test_samples_without_a_call_of_a_conditioning_variant_are_left_out(scan):
    rng = np.random.default_rng(0)
    genotypes, y = rng.binomial(2, 0.4, (N, 3)) * 1.0, rng.binomial(1, 0.4, N)
    genotypes[:50, 0] = np.nan
    table = scan(genotypes, y, "binary", condition=["0"]).tail(2)
    expected = ps.run_gwas(genotypes[50:, 1:], y[50:], genotypes[50:, 0], threads=1)
    assert (table["n"] == N - 50).all()
    np.testing.assert_allclose(table["z"], expected["z"], rtol=1e-5)
