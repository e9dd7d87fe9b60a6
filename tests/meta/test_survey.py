import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from tests.support.study_files import FREQUENCY, A, B, M, assert_inverse_variance, study

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


def turned(table, rows=slice(None)):
    table = table.copy()
    for name in ("effect_allele", "other_allele"):
        table.loc[rows, name] = table[name].map(dict(zip("ACGT", "TGCA", strict=True)))
    return table


def test_a_study_on_the_other_strand():
    with pytest.warns(UserWarning, match="is on the other strand"):
        assert_inverse_variance(ps.meta_analyze([A, turned(B)]), A, B)
    with pytest.warns(UserWarning, match="on the other strand|could not be matched"):
        found = ps.meta_analyze([study(1, 0.2), turned(study(2, 0.2), np.arange(M) % 5 < 2)])
    assert set(found["direction"]) == {"pp", "p?", "?p"}


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (B.assign(base_pair_location=B["base_pair_location"] + 7, rsid="."), "shares 0%"),
        (study(2, spread=18), "times an earlier study's"),
        (B.assign(beta=2 * B["beta"], p_value=2 * stats.norm.sf(2 * stats.norm.isf(B["p_value"] / 2))), "inflation"),
        (B[B["chromosome"] == 1], "lacks chromosomes"),
        (B.assign(p_value=B["p_value"] / 1e4), "only p-values under"),
        (B.assign(beta=B["beta"] * 0.8 + A["beta"] * 1.2), "share people"),
        (B.assign(effect_allele_frequency=1 - FREQUENCY), "frequencies opposite"),
    ],
)
def test_a_faulty_study_is_named(second, words, recwarn):
    ps.meta_analyze([A, B])
    assert not [told for told in recwarn if "lacks counts" not in str(told.message)]
    ps.meta_analyze([A, second])
    assert any(words in str(told.message) and "study 2" in str(told.message) for told in recwarn)
