import numpy as np
import pandas as pd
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


def warnings_of(recwarn, *studies):
    recwarn.clear()
    ps.meta_analyze(studies, threads=1)
    return " ".join(str(told.message) for told in recwarn)


def with_z(table, z):
    return table.assign(beta=z * table["standard_error"], p_value=2 * stats.norm.sf(np.abs(z)))


def test_rare_variants_do_not_count_towards_inflation(recwarn):
    def with_weak_variants(frequency):
        weak = B.assign(base_pair_location=B["base_pair_location"] + 1, rsid=".", effect_allele_frequency=frequency)
        return pd.concat([B, with_z(weak, 0.1)], ignore_index=True)

    assert "inflation" not in warnings_of(recwarn, A, with_weak_variants(0.01))
    assert "inflation" in warnings_of(recwarn, A, with_weak_variants(0.1))


def test_a_small_study_that_shares_few_variants_gets_a_warning(recwarn):
    assert "study 2 shares 5%" in warnings_of(recwarn, A[:300], B[290:490])
    assert "shares" not in warnings_of(recwarn, A[:300], B[260:460])


def test_more_than_a_few_moved_positions_get_a_warning(recwarn):
    def moved(count):
        return B[:200].assign(base_pair_location=B["base_pair_location"][:200] + 7 * (np.arange(200) < count))

    assert "10% of its shared rs IDs" in warnings_of(recwarn, A[:200], moved(20))
    assert "rs IDs" not in warnings_of(recwarn, A[:200], moved(2))


def test_a_minority_of_opposite_frequencies_is_no_reversal(recwarn):
    second = B.assign(effect_allele_frequency=np.where(np.arange(M) % 5 == 0, 1 - FREQUENCY, FREQUENCY))
    assert "frequencies opposite" not in warnings_of(recwarn, A, second)


def test_a_linear_models_effects_become_log_odds_ratios():
    """With a fifth of cases, a linear model's slope is 0.2 x 0.8 times a small log odds ratio."""
    logistic = [study(seed, spread=0.16**-0.5)[:50].assign(n_cases=4000) for seed in (1, 2)]
    linear = study(2, spread=0.16**0.5)[:50].assign(n_cases=4000)
    with pytest.warns(UserWarning, match="too small for log odds ratios"):
        found = ps.meta_analyze([logistic[0], linear], threads=1)
    np.testing.assert_allclose(found["beta"], (logistic[0]["beta"] + logistic[1]["beta"]) / 2)


def test_poor_imputation_is_not_taken_for_other_units(recwarn):
    imputed = study(2, spread=0.25**-0.5)[:50]
    assert "other units" in warnings_of(recwarn, A[:50], imputed)
    assert "other units" not in warnings_of(recwarn, A[:50], imputed.assign(info=0.25))


def test_shared_signals_are_not_taken_for_shared_samples(recwarn):
    z = np.random.default_rng(0).normal(size=(2, M)) + 7 * (np.arange(M) % 20 == 0)
    assert "share people" not in warnings_of(recwarn, with_z(A, z[0]), with_z(B, z[1]))


def test_correlation_within_one_locus_is_not_taken_for_shared_samples(recwarn):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.35], [0.35, 1]], M).T
    studies = [with_z(A, z[0]), with_z(B, z[1])]
    assert "share people" in warnings_of(recwarn, *studies)
    locus = [table.assign(chromosome=1, base_pair_location=1 + np.arange(M)) for table in studies]
    assert "share people" not in warnings_of(recwarn, *locus)


def test_a_single_p_value_at_a_usual_floor_is_restored():
    studies = [with_z(A[:3], np.array([15, 1, -1])), with_z(B[:3], np.array([12, 0.5, 2]))]
    floored = [table.assign(p_value=table["p_value"].clip(lower=2.2e-16)) for table in studies]
    assert_inverse_variance(ps.meta_analyze(floored, threads=1), *studies)
