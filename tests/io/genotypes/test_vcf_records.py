import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.list_files import CALLS, IDS, G, N, Y, scan, vcf


def test_the_filter_of_a_vcf(tmp_path):
    file = vcf(tmp_path, filters=["PASS", "low", ".", "low"])
    with pytest.warns(UserWarning, match="fail its FILTER"):
        every = scan(file)
    pd.testing.assert_series_equal(scan(file, pass_only=True)["p_value"], every["p_value"][::2], check_index=False)
    sets = ps.run_set_tests(file, Y, family="gaussian", sets={"s": list("ac")}, max_maf=0.5, pass_only=True)
    assert set(sets["n_variants"]) == {2}
    with pytest.raises(ps.InputError, match="pass_only"):
        scan(G, sample_ids=IDS, pass_only=True)


def test_half_called_males_are_haploid_and_other_half_calls_are_missing(tmp_path):
    haploid, halves, few = CALLS.copy(), CALLS.copy(), CALLS.copy()
    haploid[:90], halves[:90], few[:3] = (G[:90] > 0) * 1, np.where(G[:90] > 0, "1/.", "0/."), "./1"
    with pytest.warns(UserWarning, match="read as haploid"):
        found = scan(vcf(tmp_path, calls=halves, chromosome="chrX"))
    pd.testing.assert_frame_equal(found, scan(vcf(tmp_path, calls=haploid, chromosome="chrX")))
    for calls, chromosome, n in ((few, "X", N - 3), (halves, "1", N - 90)):
        with pytest.warns(UserWarning, match="half calls.*count as missing"):
            assert set(scan(vcf(tmp_path, calls=calls, chromosome=chromosome))["n"]) == {n}
