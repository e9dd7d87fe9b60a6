import numpy as np
import pytest

from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.io.variant_names import Variant
from pyspacrt.sets.columns import Carriers, Minor, collapsed


def minor(first_dosages, n=20, haploid=None):
    """The other samples have no copy."""
    values = np.array(first_dosages, float)
    rows = np.flatnonzero(values).astype(np.uint32)
    carriers = Carriers(rows, values[rows], 0.0, haploid, Variant("X", 1, "rs1", "A", "G"))
    return Minor.of(carriers, Group(np.ones(n, bool)))


def test_a_haploid_sample_has_one_allele():
    """Of four males, two are carriers and one has no call. Of six females, one has one copy and one has two."""
    found = minor([2, 2, np.nan, 0, 1, 2], n=10, haploid=Group(np.arange(10) < 4))
    assert (found.copies, found.frequency) == pytest.approx((5, 5 / 15))


def test_a_carrier_has_a_dosage_that_rounds_to_a_copy():
    assert minor([0.1, 0.49, 0.51, np.nan, 2]).carriers.tolist() == [2, 4]


def test_a_missing_call_has_the_mean_dosage():
    assert minor([np.nan, 1, 2], n=11).dosages == pytest.approx([0.3, 1, 2])


@pytest.mark.parametrize("n_missing", [1, 10])
def test_missing_calls_collapse_to_the_chance_of_carrying_any(n_missing):
    variants = [minor([np.nan, 1, 1, 1], n=101)] * n_missing
    found = collapsed(variants, np.ones(n_missing), 101, fills_missing=True)
    assert found.dosages[0] == pytest.approx(1 - 0.97**n_missing, rel=0.02)


def test_a_missing_call_adds_nothing_to_a_known_carrier():
    found = collapsed([minor([1, 0, 0]), minor([np.nan, 1, 1])], np.ones(2), 20, fills_missing=True)
    assert found.dosages == pytest.approx([1, 1, 1])


def test_the_collapsed_column_has_a_minor_allele_frequency():
    variants = [minor(dosages, n=10) for dosages in 2 * np.eye(10)]
    assert collapsed(variants[:3], np.ones(3), 10, fills_missing=True).frequency == pytest.approx(0.3)
    assert collapsed(variants, np.ones(10), 10, fills_missing=True).frequency == pytest.approx(0.5)
