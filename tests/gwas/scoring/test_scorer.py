from dataclasses import replace

import numpy as np
import pytest

from pyspacrt.gwas.scoring import scorer
from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.scan.outcomes import Outcomes
from tests.support.small_scorers import batch_of, projector_of, settings_of, variants_of

ROWS = np.arange(100)[:, None]


def filtered(batch, **settings):
    table = VariantTable(batch.ids.size)
    kept = scorer.Scorer(SampleTable(np.arange(100), 100))._testable(batch, settings_of(**settings), table)
    return kept.places.tolist(), table


def test_each_filter_keeps_a_variant_on_its_limit_and_drops_the_next():
    assert filtered(batch_of(ROWS < [4, 5]), min_mac=5)[0] == [1]
    assert filtered(batch_of(np.where(ROWS < [26, 25], np.nan, ROWS % 2)), max_missing=0.25)[0] == [1]
    assert filtered(batch_of(2 - (ROWS < [19, 20])), min_maf=0.1)[0] == [1]
    assert filtered(batch_of((ROWS < 10) * [0.5, 1]), min_info=0.8)[0] == [1]


def test_a_constant_dosage_is_degenerate():
    kept, table = filtered(batch_of(np.c_[np.ones((100, 1)) * [0, 0.3, 1.7], ROWS % 2]))
    assert kept == [3] and list(table.outcomes.columns()["status"][:3]) == ["degenerate"] * 3


def test_haploid_calls_count_once_and_have_an_info_of_one():
    calls = np.r_[np.repeat([0, 2], 26), np.repeat([0, 1, 1, 2], 12)]
    _, table = filtered(replace(batch_of(calls), haploid=[Group(np.arange(100) < 52)]))
    assert (table.effect_count[0], table.frequency[0], table.info[0]) == pytest.approx((26 + 48, 0.5, 1))


def test_a_genotype_that_the_covariates_explain_is_left_out():
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (100, 13))
    kept, _ = scorer.testable_projections(projector_of(rng.normal(size=100), g[:, :12]), variants_of(g), Outcomes(13))
    assert kept.places.tolist() == [12]
