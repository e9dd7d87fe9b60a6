import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.gwas.null_models.methods import METHODS
from pyspacrt.options.gwas import METHODS as COMMAND_METHODS


@pytest.fixture(scope="module")
def genomes(shared):
    folder = shared / "data" / "1000genomes"
    people = pd.read_csv(folder / "1kg.pheno", sep="\t", index_col=0)
    return folder, people, people[["MALE", "PC1", "PC2", "PC3", "PC4"]]


def test_the_command_offers_every_method():
    assert tuple(METHODS) == COMMAND_METHODS


def test_saiges_own_model_to_the_published_digits(shared):
    folder = shared / "data" / "saige"
    files = {
        "null_model": folder / "example_binary_positive_signal.rda",
        "variance_ratio": folder / "example_binary_positive_signal.varianceRatio.txt",
    }
    vcf = folder / "nfam_1000_MAF0.2_nMarker1_nseed200.vcf.gz"
    full, shortcut = (
        ps.run_gwas(vcf, method="saige", tail="barndorff_nielsen", noncarriers=own, **files).iloc[0]
        for own in ("exact", "normal")
    )
    assert (full["statistic"], (full["statistic"] / full["z"]) ** 2) == pytest.approx(
        (24.4993, 21.301), rel=3e-6, abs=0
    )
    assert (full["p_value"], shortcut["p_value"]) == pytest.approx((2.8748e-07, 3.51348e-07), rel=2e-5, abs=0)


def test_spacox_and_spamix_against_their_packages(genomes, shared):
    folder, people, z = genomes
    theirs = pd.read_csv(shared / "reference" / "1kg_spacox_spamix.csv", index_col=0)
    cox = (
        ps.run_gwas(
            folder / "1kg", people, z, method="spacox", time="Time", event="Event", published=True, tail="saddlepoint"
        )
        .set_index("id")
        .loc[theirs.index]
    )
    large = theirs["spacox_z"].abs() > 2
    np.testing.assert_allclose(cox["p_value"][large], theirs["spacox_p"][large], rtol=0.02)
    mix = ps.run_gwas(folder / "1kg", people["Binary"], z, method="spamix").set_index("id").loc[theirs.index]
    alt_is_minor = mix["effect_allele_frequency"] < 0.5
    np.testing.assert_allclose(mix["z"][alt_is_minor], theirs["spamix_z"][alt_is_minor], atol=1e-4)


def test_regenie_is_glm_rr_with_each_chromosomes_offsets(genomes):
    folder, people, z = genomes
    loco = pd.read_csv(folder / "loco_prs.regenie", sep=r"\s+", index_col=0).T.rename(lambda name: name[2:])
    table = ps.run_gwas(folder / "1kg", people["Binary"], z, method="regenie", loco=folder / "loco_prs.regenie")
    for chromosome, part in table.groupby("chromosome"):
        expected = ps.run_gwas(folder / "1kg", people["Binary"], z, offset=loco[int(chromosome)], region=chromosome)
        pd.testing.assert_frame_equal(part.reset_index(drop=True), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "fastspa --trait Binary",
        "spage --trait Binary --environment MALE",
        "spacox --time Time --event Event",
        "spacox --trait Resid1,Resid2 --residuals",
        "spamix --trait Event --time Time",
        "saige --trait Binary --grm 1kg --repair-grm",
        "fastgwa_glmm --trait Binary --grm 1kg.grm.sp --repair-grm --variance-ratio 0.9",
        "gate --time Time --event Event",
        "polmm --trait Ordinal",
        "regenie --trait Binary --loco loco_prs.regenie",
        "trajgwas --trait Long1 --time TIME --pheno 1kg.long.pheno",
        "spare --event event --start start --time stop --pheno VISITS",
        "saige_qtl --trait count --pheno VISITS",
    ],
)
def test_each_method_from_the_command_line(genomes, cli, tmp_path, monkeypatch, options):
    monkeypatch.chdir(genomes[0])
    visits = pd.read_csv("1kg.long.pheno", sep="\t")
    start = visits.groupby("#IID").cumcount()
    visits.assign(start=start, stop=start + 1, event=visits["Long1"] > 2, count=visits["Long2"].abs().round()).to_csv(
        tmp_path / "visits.csv"
    )
    arguments = options.replace("VISITS", str(tmp_path / "visits.csv")).split()
    cli(
        "gwas",
        "1kg",
        "--pheno",
        "1kg.pheno",
        "--covariates",
        "PC1,PC2",
        "--region",
        2,
        "--no-report",
        "--out",
        tmp_path,
        "--method",
        *arguments,
    )
    table = pd.read_csv(tmp_path / "results.tsv", sep="\t")
    assert (
        table["status"].eq("ok").mean() > 0.95 and 0.2 < table["p_value"].median() < 0.7 and table["n"].eq(2504).all()
    )
