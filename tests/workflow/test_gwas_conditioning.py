"""A variant that is conditioned on must leave no signal in its proxies, and must not hide a second one."""

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps

N = 12_000


def locus(rng, frequency=0.3):
    lead = rng.binomial(2, frequency, N) * 1.0
    proxy = np.where(rng.random(N) < 0.05, rng.binomial(2, frequency, N), lead)
    return pd.DataFrame({"lead": lead, "proxy": proxy, "second": rng.binomial(2, frequency, N)})


@pytest.mark.parametrize("coding", ["additive", "dominant", "recessive"])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_under_each_coding_and_with_missing_calls(coding, missing):
    rng = np.random.default_rng(0)
    genotypes = locus(rng)
    coded = {"additive": genotypes, "dominant": genotypes > 0, "recessive": genotypes == 2}[coding]
    y = coded["lead"] + 0.5 * genotypes["lead"] + 0.3 * coded["second"] + rng.normal(size=N)
    genotypes["lead"] = genotypes["lead"].mask(rng.random(N) < missing)
    table = ps.run_gwas(genotypes, y.to_numpy(), family="gaussian", coding=coding, condition=["lead"]).set_index("id")
    assert table.loc["lead", "status"] == "degenerate"
    assert table.loc["proxy", "p_value"] > 0.01 and table.loc["second", "p_value"] < 1e-8
    assert table.loc["proxy", "n"] == genotypes["lead"].count()


def test_a_set_that_holds_the_variant():
    rng = np.random.default_rng(1)
    genotypes = locus(rng, 0.004).assign(**{f"v{k}": rng.binomial(2, 2e-4, N) for k in range(6)})
    genotypes["tiny"] = (np.arange(N) < 8) * 1
    y = rng.binomial(1, np.where((genotypes["lead"] > 0) | (genotypes["tiny"] > 0), 0.9, 0.03))
    options = {"sets": {"gene": list(genotypes)}, "threads": 1}
    assert ps.run_set_tests(genotypes, y, **options)["p_value"].min() < 1e-20
    found = ps.run_set_tests(genotypes, y, condition=["lead", "tiny"], **options)
    others = {"sets": {"gene": list(genotypes.drop(columns=["lead", "tiny"]))}, "threads": 1}
    expected = ps.run_set_tests(genotypes, y, genotypes[["lead", "tiny"]], **others)
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-3)
    assert found["p_value"].min() > 0.01


def test_with_saiges_own_model(shared):
    from cyvcf2 import VCF

    folder = shared / "data" / "saige"
    reader = VCF(folder / "nfam_1000_MAF0.2_nMarker1_nseed200.vcf.gz", gts012=True)
    record = next(reader)
    lead, rng = record.gt_types.astype(float), np.random.default_rng(2)
    proxy = np.where(rng.random(lead.size) < 0.1, rng.permutation(lead), lead)
    genotypes = pd.DataFrame({"lead": lead, "proxy": proxy, "other": rng.permutation(lead)}, reader.samples)
    stem = folder / "example_binary_positive_signal"
    options = {"method": "saige", "null_model": f"{stem}.rda", "variance_ratio": f"{stem}.varianceRatio.txt"}
    before, after = (ps.run_gwas(genotypes, condition=own, **options) for own in (None, ["lead"]))
    assert before["p_value"][1] < 1e-4 and after["p_value"][1] > 0.01 and after["status"][0] == "degenerate"
    assert after["z"][2] == pytest.approx(before["z"][2], abs=0.5)
