import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, special

import pyspacrt as ps
from pyspacrt.gwas.null_models.methods import METHODS
from pyspacrt.io.people.grm import read_grm
from pyspacrt.models.cox import RiskSets
from pyspacrt.models.longitudinal import fit_longitudinal
from pyspacrt.models.mixed import fit_mixed
from pyspacrt.models.ordinal import fit_ordinal, score_law
from pyspacrt.options.gwas import METHODS as COMMAND_METHODS

RNG, N = np.random.default_rng(0), 600
Z, FAMILY = RNG.normal(size=(N, 2)), np.arange(N) // 4
EFFECT = RNG.normal(0, 0.7, N // 4)[FAMILY]
MATRIX, ONES = np.c_[np.ones(N), Z], sparse.eye_array(N // 4, format="csc")


def test_the_command_offers_every_method():
    assert tuple(METHODS) == COMMAND_METHODS


@pytest.mark.parametrize("delayed", [False, True])
def test_cox_with_ties_against_survival(r, delayed):
    start = RNG.integers(0, 4, N) * delayed * 1.0
    stop = start + np.ceil(RNG.exponential(5 * np.exp(-Z[:, 0])))
    event = RNG.binomial(1, 0.6, N) * 1.0
    code = "unname(residuals(survival::coxph(survival::Surv(start, stop, event) ~ z, eps = 1e-11, toler.chol = 1e-13)))"
    sets = RiskSets(stop, event, start if delayed else None)
    assert event - sets.expected(sets.fit(Z)) == pytest.approx(
        r(code, ["survival"], start=start, stop=stop, event=event, z=Z), abs=1e-7
    )


def test_proportional_odds_against_ordinal(r):
    levels = np.digitize(Z[:, 0] + RNG.logistic(size=N), [0, 1, 3])
    chances = r(
        "unname(fitted(ordinal::clm(factor(y) ~ z, control = list(gradTol = 1e-10))))", ["ordinal"], y=levels, z=Z
    )
    law, scores = score_law(levels, *fit_ordinal(levels, Z))
    assert law._masses[np.arange(N), levels] == pytest.approx(chances, rel=1e-7, abs=0)
    assert np.abs(scores @ MATRIX).max() < 1e-7 and np.abs(law.mean).max() < 1e-14


def test_longitudinal_mean_model_against_lme4(r):
    time = RNG.random(N)
    y = Z[:, 0] + EFFECT + RNG.normal(size=N // 4)[FAMILY] * time * 2 + RNG.normal(size=N)
    code = (
        "m <- lme4::lmer(y ~ z + t + (t | id), REML = FALSE); list(unname(predict(m, re.form = NA)), "
        "sigma(m), unname(residuals(m)))"
    )
    mean, sigma, residuals = r(code, ["lme4"], y=y, z=Z, t=time, id=FAMILY)
    fit = fit_longitudinal(y, np.c_[MATRIX, time], np.ones((N, 1)), FAMILY, time)
    assert fit.mean == pytest.approx(mean, abs=1e-4) and fit.within_variance == pytest.approx(
        sigma[0] ** 2, rel=1e-3, abs=0
    )
    assert fit.mean_scores == pytest.approx(np.bincount(FAMILY, residuals) / sigma[0] ** 2, abs=2e-3)


def test_the_variance_model_is_recovered():
    rng, subject = np.random.default_rng(1), np.arange(20_000) // 5
    matrix = np.c_[np.ones(20_000), rng.normal(size=20_000)]
    y = rng.normal(size=4000)[subject] + rng.normal(0, np.exp(0.4 * matrix[:, 1]))
    assert np.polyfit(
        matrix[:, 1], np.log(fit_longitudinal(y, matrix, matrix, subject).within_variance), 1
    ) == pytest.approx([0.8, 0], abs=0.04)


def test_poisson_mixed_model_against_lme4(r):
    y = RNG.poisson(np.exp(2 + 0.3 * Z[:, 0] + EFFECT))
    code = (
        "m <- lme4::glmer(y ~ z + (1 | id), family = poisson, nAGQ = 0); list(unname(fitted(m)), "
        "unname(lme4::getME(m, 'theta'))^2)"
    )
    means, (tau,) = r(code, ["lme4"], y=y, z=Z, id=FAMILY)
    problem = lambda own: (y - np.exp(own), np.exp(own)), np.full(N, 2.0), MATRIX, FAMILY, ONES
    assert np.exp(fit_mixed(*problem, tau).predictor) == pytest.approx(means, rel=1e-5, abs=0)
    assert fit_mixed(*problem).tau == pytest.approx(tau, rel=0.03, abs=0)


def test_logistic_mixed_model_solves_the_dense_reml_equations():
    y = RNG.binomial(1, special.expit(Z[:, 0] + 2 * EFFECT - 1))
    kinship = 0.5 * np.eye(N) + 0.5 * (FAMILY[:, None] == FAMILY)

    def working(predictor):
        return y - special.expit(predictor), special.expit(predictor) * special.expit(-predictor)

    def projector(inverse):
        return inverse - inverse @ MATRIX @ np.linalg.solve(MATRIX.T @ inverse @ MATRIX, MATRIX.T @ inverse)

    predictor, tau, ratio = fit_mixed(working, np.zeros(N), MATRIX, np.arange(N), sparse.csc_array(kinship))
    scores, weights = working(predictor)
    p = projector(np.linalg.inv(np.diag(1 / weights) + tau * kinship))
    assert tau > 0.2 and p @ (predictor + scores / weights) == pytest.approx(scores, abs=1e-6)
    assert scores @ kinship @ scores == pytest.approx(np.trace(p @ kinship), rel=1e-4, abs=0)
    assert ratio == pytest.approx(
        np.trace(p @ kinship) / np.trace(projector(np.diag(weights)) @ kinship), rel=1e-4, abs=0
    )


def test_both_grm_formats_and_what_is_refused(tmp_path):
    ids = [f"p{k}" for k in range(N)]
    kinship = sparse.csc_array(0.5 * np.eye(N) + 0.5 * (FAMILY[:, None] == FAMILY))
    lower = sparse.tril(kinship)
    np.savetxt(tmp_path / "k.grm.sp", np.c_[lower.row, lower.col, lower.data], "%g")
    (tmp_path / "k.grm.id").write_text("".join(f"0\t{name}\n" for name in ids))
    io.mmwrite(tmp_path / "k.mtx", kinship, symmetry="symmetric")
    (tmp_path / "k.mtx.sampleIDs.txt").write_text("\n".join(ids))
    for name in ("k", "k.mtx"):
        assert read_grm(tmp_path / name).samples == ids and abs(read_grm(tmp_path / name).matrix - kinship).max() == 0
    g, y = RNG.binomial(2, 0.2, (N, 3)), pd.Series(RNG.binomial(1, special.expit(3 * EFFECT)), ids)
    shuffled = RNG.permutation(N)
    from_file = ps.run_gwas(g[shuffled], y, sample_ids=y.index[shuffled], method="saige", grm=tmp_path / "k")
    pd.testing.assert_frame_equal(from_file, ps.run_gwas(g, y, sample_ids=ids, method="saige", grm=kinship), rtol=1e-4)
    with pytest.raises(ps.InputError, match="not positive semi-definite"):
        ps.run_gwas(g, y, sample_ids=ids, method="saige", grm=kinship - 0.6 * sparse.eye_array(N))
    with pytest.raises(ps.InputError, match="No sample ID.*GRM"):
        ps.run_gwas(g, y.to_numpy(), method="saige", grm=tmp_path / "k")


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


@pytest.fixture(scope="module")
def genomes(shared):
    folder = shared / "data" / "1000genomes"
    people = pd.read_csv(folder / "1kg.pheno", sep="\t", index_col=0)
    return folder, people, people[["MALE", "PC1", "PC2", "PC3", "PC4"]]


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
