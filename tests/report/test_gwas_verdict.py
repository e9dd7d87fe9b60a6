import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspacrt as ps

QUICK = {"threads": 1, "effect_size": "one_step", "firth_below": 0}


@pytest.mark.parametrize("is_adjusted", [True, False])
def test_the_verdict_sees_confounding_beneath_singletons(is_adjusted, tmp_path):
    rng, n = np.random.default_rng(9), 2000
    in_group = np.arange(n) < n // 4
    frequencies = special.expit(rng.normal(0, 0.4, (2, 600)))[in_group * 1]
    genotypes = np.c_[rng.binomial(2, frequencies), np.eye(n)]
    y = rng.binomial(1, np.where(in_group, 0.2, 0.04))
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = ps.run_gwas(genotypes, y, in_group if is_adjusted else None, out=tmp_path, **QUICK)
    factor = stats.chi2.isf(table["p_value"][:600].median(), 1) / stats.chi2.isf(0.5, 1)
    summary, page = ps.read_run(tmp_path).summary(), (tmp_path / "report.html").read_text()
    assert float(summary.partition("; inflation factor ")[2].split()[0]) == pytest.approx(factor, rel=0.03)
    headline = "Verdict: This study passes" if is_adjusted else "Verdict: Do not trust"
    assert headline in summary and page.index(headline) < page.index("<img")
    assert ["inflation factor" in str(warning.message) for warning in caught] == [True] * (not is_adjusted)


def test_linked_variants_raise_no_false_alarm(shared, recwarn):
    folder = shared / "data" / "1000genomes"
    people = pd.read_csv(folder / "1kg.pheno", sep="\t", index_col=0)
    noise = pd.DataFrame(np.random.default_rng(1).random((len(people), 40)) < 0.1, people.index).add_prefix("y")
    table = ps.run_gwas(folder / "1kg", noise * 1, people[["PC1", "PC2", "PC3", "PC4"]], **QUICK)
    medians = table[table["effect_allele_frequency"].between(0.05, 0.95)].groupby("trait")["p_value"].median()
    assert stats.chi2.isf(medians.min(), 1) / stats.chi2.isf(0.5, 1) > 2.1 and not recwarn.list
