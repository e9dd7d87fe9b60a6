"""Lists of carriers, against the dense dosages that they stand for."""

import numpy as np
import pytest

from pyspacrt.kernels.files.genotypes import carrier_totals, unpack_dosages


@pytest.mark.parametrize("n", [1, 63, 64, 65, 1000])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
@pytest.mark.parametrize("commonest", [0, 2])
def test_carriers_give_back_the_dosages_and_their_totals(n, share, commonest):
    rng = np.random.default_rng(n)
    dosages = np.where(rng.random(n) < share, rng.choice([0.25, 1, 1.5, np.nan, -9], n), commonest)
    rows, values = np.empty(n + 8, np.uint32), np.empty(n)
    count, base = unpack_dosages(dosages, 1.0, -9.0, rows, values)
    rebuilt = np.full(n, base)
    rebuilt[rows[:count]] += values[:count]
    assert np.array_equal(rebuilt, np.where(dosages == -9, np.nan, dosages), equal_nan=True)
    assert count == np.count_nonzero(dosages != base) and np.all(np.diff(rows[:count].astype(int)) > 0)
    members = rng.random(n) < 0.7
    totals = carrier_totals(members, np.array([0, count]), rows, values)[:, 0]
    assert list(totals) == [np.nansum(rebuilt[members] - base), np.isnan(rebuilt[members]).sum()]
