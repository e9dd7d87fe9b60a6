import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspacrt as ps
from pyspacrt.report.gwas_verdict import Inflation, findings
from pyspacrt.report.verdict import BAD, DOUBTFUL, GOOD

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


@pytest.mark.parametrize(
    ("factor", "variants", "loci", "n", "grade"),
    [
        (1.02, 100_000, 30_000, 5000, GOOD),
        (1.87, 697, 40, 2500, DOUBTFUL),  # too few loci to tell
        (9.0, 697, 40, 2500, BAD),
        (9.0, 24_000, 1, 2500, BAD),  # so many cannot all be one test
        (1.3, 24_000, 1, 2500, DOUBTFUL),
        (1.0, 24_000, 1, 2500, GOOD),
        (9.0, 50, 50, 2500, DOUBTFUL),
        (1.3, 100_000, 30_000, 5000, DOUBTFUL),
        (0.8, 100_000, 30_000, 5000, DOUBTFUL),
        (2.0, 100_000, 30_000, 5000, BAD),
        (2.0, 100_000, 30_000, 400_000, DOUBTFUL),  # a polygenic trait in a biobank
    ],
)
def test_the_grade_of_an_inflation_factor(factor, variants, loci, n, grade):
    (finding,) = findings({"y": Inflation(factor, variants, loci)}, {"y": n}, ())
    assert finding.grade == grade


def test_a_truncated_run_that_keeps_no_row_has_a_verdict(tmp_path):
    rng = np.random.default_rng(0)
    table = ps.run_gwas(rng.binomial(2, 0.3, (300, 200)), rng.binomial(1, 0.3, 300), max_p=1e-8, out=tmp_path)
    assert table.empty and "Verdict: This study passes" in ps.read_run(tmp_path).summary()
