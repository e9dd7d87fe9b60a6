import numpy as np
import pandas as pd
import pytest

from pyspacrt.gwas.findings.lead_variants import lead_variants
from pyspacrt.report.digest import digest
from tests.support.cohort_files import RNG


def test_leads_are_the_strongest_within_half_a_megabase():
    strength = np.array([9, 20, 10, 8, 3, 9])
    places = {"chromosome": ["1"] * 5 + ["2"], "base_pair_location": np.array([1, 4, 8, 10, 30, 4]) * 100_000}
    table = pd.DataFrame({"trait": "y", **places, "neg_log_10_p_value": strength, "p_value": 10.0**-strength})
    leads = lead_variants([table[:2], table[2:]])
    assert leads[["neg_log_10_p_value", "n_significant"]].values.tolist() == [[20, 2], [9, 1], [8, 2]]


def test_one_strong_region_hides_no_other_locus():
    strength = -np.log10(RNG.random(400_000))
    strength[100_000:125_000] = RNG.uniform(20, 40, 25_000)
    loci = np.arange(200_000, 400_000, 4000)
    strength[loci] = 9
    table = pd.DataFrame({"place": np.arange(strength.size), "neg_log_10_p_value": strength, "status": "ok"})
    rows = digest(table[start : start + 50_000] for start in range(0, strength.size, 50_000)).rows
    assert np.isin(loci, rows["place"]).all()
    assert rows["weight"].sum() == pytest.approx(strength.size, rel=1e-3)
