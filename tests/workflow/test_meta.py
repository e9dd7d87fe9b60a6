import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

RNG, N, M = np.random.default_rng(0), 12_000, 60
G = RNG.binomial(2, np.geomspace(2e-4, 0.6, M), (N, M))
Z = RNG.normal(size=N)
Y = RNG.binomial(1, 1 / (1 + np.exp(3.6 - Z / 2 - 2.2 * G[:, 10] - 1.5 * G[:, 20] - 0.4 * G[:, 55])))
PARTS = np.split(np.arange(N), [2000, 6000])


def placed(table):
    return table.assign(
        chromosome=np.repeat(["1", "X"], M // 2),
        base_pair_location=np.arange(M) * 10**6 + 1,
        effect_allele="G",
        other_allele="A",
    )


@pytest.fixture(scope="module")
def runs():
    return [placed(ps.run_gwas(G[rows], Y[rows], Z[rows])) for rows in PARTS]


def test_a_split_cohort_against_the_pooled_one(runs):
    combined, pooled = ps.meta_analyze(runs), ps.run_gwas(G, Y, Z)
    assert list(combined["id"]) == list(pooled["id"]) and pooled["p_value"][[10, 20, 55]].max() < 1e-3
    assert np.allclose(combined["neg_log_10_p_value"], pooled["neg_log_10_p_value"], rtol=0.1, atol=0.15)
    assert np.allclose(combined["beta"][[10, 20, 55]], pooled["beta"][[10, 20, 55]], rtol=0.15)
    assert combined["heterogeneity_p_value"].min() > 1e-3


def test_a_variant_in_one_study_keeps_its_p_value(runs):
    combined = ps.meta_analyze([runs[2][:-1], runs[1][-1:]])
    tested = pd.concat([runs[2][:-1], runs[1][-1:]]).query("status == 'ok'")
    assert np.allclose(combined["p_value"], tested["p_value"], rtol=0.08, atol=0)


def test_quantitative_traits_are_weighted_by_inverse_variance():
    y = Z + RNG.normal(size=N) + 0.3 * G[:, -1] * (np.arange(N) < 2000)
    runs = [ps.run_gwas(G[rows, -8:], y[rows], Z[rows], family="gaussian", tail="normal") for rows in PARTS]
    betas, weights = np.array([own["beta"] for own in runs]), np.array([own["standard_error"] for own in runs]) ** -2
    beta = (weights * betas).sum(axis=0) / weights.sum(axis=0)
    found = ps.meta_analyze([runs[0][::-1], *runs[1:]]).set_index("id").sort_index()
    assert np.allclose(found["beta"], beta) and np.allclose(found["standard_error"], weights.sum(axis=0) ** -0.5)
    assert np.allclose(
        found["heterogeneity_p_value"], stats.chi2.sf((weights * (betas - beta) ** 2).sum(axis=0), 2), rtol=1e-6, atol=0
    )
    assert found["heterogeneity_p_value"].iloc[-1] < 1e-6


def test_alleles_are_aligned_or_reported(runs):
    first, second = (own[-6:].reset_index(drop=True) for own in runs[:2])
    first.loc[4, ["effect_allele", "other_allele", "effect_allele_frequency"]] = "T", "A", 0.1
    expected, other = ps.meta_analyze([first[:3], second[:3]]), second.assign(chromosome="chr23")
    other.loc[[0, 2], ["beta", "z", "statistic"]] *= -1
    other.loc[[0, 2], "effect_allele_frequency"] = 1 - other["effect_allele_frequency"]
    other["effect_allele"], other["other_allele"] = list("aCTCTG"), list("gTCAAA")
    other.loc[4, "effect_allele_frequency"] = 0.9
    with pytest.warns(UserWarning, match="3 other_alleles, 1 ambiguous, 2 duplicate|could not be matched"):
        found = ps.meta_analyze([first, pd.concat([other, other[-1:]])])
    assert np.allclose(found[["beta", "p_value"]][:3], expected[["beta", "p_value"]])
    assert list(found["alignment"][:3]) == ["swapped", "other_strand", "other_strand"]
    assert list(found["alignment"][3:]) == ["other_alleles"] * 3 + [
        "ambiguous",
        "other_alleles",
        "duplicate",
        "duplicate",
    ]
    assert set(found["n_studies"][3:]) == {1}


@pytest.mark.slow
def test_files_folders_and_the_command(runs, tmp_path, cli):
    from pyspacrt.io.results.gwas_ssf import write_ssf

    files = []
    for k, table in enumerate(runs):
        (folder := tmp_path / str(k)).mkdir()
        write_ssf([table], "GRCh38", folder.joinpath, tmp_path)
        files.append(folder / "trait.ssf.tsv.gz")
    expected, found = ps.meta_analyze(runs), ps.meta_analyze(files)
    # The format cannot say that a p-value over 0.046 was refined. It is then read as a normal one, which is cautious.
    is_hidden = np.any([(own["tail"] != "normal") & (own["p_value"] > 0.0455) for own in runs], axis=0)
    ours, theirs = found["neg_log_10_p_value"], expected["neg_log_10_p_value"]
    assert np.allclose(ours[~is_hidden], theirs[~is_hidden], rtol=0.08, atol=0.12)
    assert is_hidden.any() and (ours < theirs + 0.12)[is_hidden].all()
    assert f"{files[0]}: " in cli("meta", *files, "--out", tmp_path / "out")
    assert np.allclose(ps.read_run(tmp_path / "out").results["p_value"], found["p_value"], rtol=1e-9, atol=0)
    (metadata := files[0].with_name(f"{files[0].name}-meta.yaml")).write_text("genome_assembly: GRCh37")
    with pytest.raises(ps.InputError, match="genome builds"):
        ps.meta_analyze(files)
    metadata.unlink()
    with pytest.warns(UserWarning, match="lacks counts of cases"):
        ps.meta_analyze(files)
    cases = np.array([Y[rows].sum() for rows in PARTS])
    sized = ps.meta_analyze(files, cases=cases, controls=list(map(len, PARTS)) - cases)
    assert np.allclose(sized["p_value"], found["p_value"], rtol=1e-6, atol=0)
    for k, rows in enumerate(PARTS):
        ps.run_gwas(G[rows], Y[rows], Z[rows], out=tmp_path / f"run{k}", report=False)
    by_folder = ps.meta_analyze([tmp_path / "run0", ps.read_run(tmp_path / "run1"), tmp_path / "run2" / "results.tsv"])
    assert np.allclose(by_folder["p_value"], expected["p_value"], rtol=1e-4, atol=0)


def test_bad_input(runs):
    greater = placed(ps.run_gwas(G, 1 - Y, Z, alternative="greater", tail="normal"))
    for studies, words in (
        (runs[:1], "at least two"),
        ([runs[0], runs[0].copy()], "same content"),
        ([runs[0], runs[1].drop(columns="beta")], "no column 'beta'"),
        ([runs[0], greater], "one-sided"),
        ([runs[0], pd.concat([runs[1].assign(trait="a"), runs[1].assign(trait="b")])], "No trait is in two"),
    ):
        with pytest.raises(ps.InputError, match=words):
            ps.meta_analyze(studies)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_replicate_screens(tmp_path, cli, alternative):
    screen = ps.simulate.screen(6000, 6, 4, 4, rng=0)
    halves = [
        ps.run_screen(
            screen.counts[rows], screen.perturbations[rows], screen.covariates[rows], alternative=alternative
        ).query("status == 'ok'")
        for rows in (slice(2000), slice(2000, None))
    ]
    both = halves[0].merge(halves[1], on=["response_id", "grna_target"])
    found = ps.meta_analyze(halves, alternative=alternative).merge(both)
    for _, row in found.iterrows():
        p = row[["p_value_x", "p_value_y"]].to_numpy(float)
        less = p if alternative == "less" else np.where(row[["z_x", "z_y"]] < 0, p / 2, 1 - p / 2)
        expected = stats.combine_pvalues(
            less.clip(max=0.999), "stouffer", np.sqrt(row[["n_trt_x", "n_trt_y"]].to_numpy(float))
        ).pvalue
        assert row["p_value"] == pytest.approx(expected if alternative == "less" else 2 * min(expected, 1 - expected))
    for k, own in enumerate(halves):
        own.to_csv(tmp_path / f"{k}.csv", index=False)
    assert "Pairs: 24" in cli("meta", *tmp_path.glob("*.csv"), "--alternative", alternative, "--out", tmp_path / "out")
    stored = ps.read_run(tmp_path / "out").results
    assert np.allclose(stored["q_value"], stats.false_discovery_control(stored["p_value"]))


def test_a_table_as_a_spreadsheet_saves_it(runs, tmp_path):
    saved = runs[0].assign(effect_allele=" G ").rename(columns=lambda name: f" {name.replace('_', ' ').title()} ")
    (file := tmp_path / "study.csv").write_text(saved.to_csv(sep=";", index=False) + ";;;;\n")
    found, expected = ps.meta_analyze([file, runs[1]]), ps.meta_analyze(runs[:2])
    assert np.allclose(found["p_value"], expected["p_value"], rtol=1e-6, atol=0)


def test_the_effect_of_dosages_keeps_the_studies_scale():
    dosages = 0.5 * G[:, [55]] + 0.5 * G[:, 55].mean()
    halves = [ps.run_gwas(dosages[rows], Y[rows]).drop(columns=["statistic", "z"]) for rows in PARTS[1:]]
    pooled = ps.run_gwas(dosages[2000:], Y[2000:])
    assert ps.meta_analyze(halves)["beta"][0] == pytest.approx(pooled["beta"][0], rel=0.03)


def test_what_a_study_lacks_is_filled_in(runs):
    bare = [own.drop(columns=["n_cases", "statistic", "z"])[-5:] for own in runs[:2]]
    with_errors = ps.meta_analyze(bare)
    without = ps.meta_analyze([bare[0].assign(standard_error=np.nan), bare[1]])
    assert np.allclose(without["p_value"], with_errors["p_value"], rtol=1e-6, atol=0)
    sized = ps.meta_analyze([own.assign(n=np.nan) for own in bare], cases=[70, 150], controls=[1930, 3850])
    assert np.allclose(sized["n_cases"], 220)


def test_an_insertion_is_not_the_other_studys_deletion(runs):
    insertion = runs[0][20:21].assign(effect_allele="AT", other_allele="A")
    deletion = runs[1][20:21].assign(effect_allele="A", other_allele="AT")
    with pytest.warns(UserWarning, match="1 ambiguous"):
        assert ps.meta_analyze([insertion, deletion])["n_studies"].tolist() == [1, 1]


def test_inputs_are_not_overwritten_repeated_or_taken_for_another_trait(tmp_path):
    for name, rows in zip("ab", PARTS, strict=False):
        ps.run_gwas(G[rows], Y[rows], out=tmp_path / name, report=False)
    first, second = tmp_path / "a", tmp_path / "b"
    with pytest.raises(ps.InputError, match="is an input"):
        ps.meta_analyze([first, second], out=first, overwrite=True)
    with pytest.warns(UserWarning, match="counts twice"):
        ps.meta_analyze([first, first / "results.tsv"])
    placed(ps.read_run(first).results).drop(columns="trait").to_csv(file := tmp_path / "a.csv", index=False)
    file.with_name("a.csv-meta.yaml").write_text('trait_description: ["height"]')
    with pytest.raises(ps.InputError, match="names 'height'"):
        ps.meta_analyze([file, second], trait="weight")


@pytest.mark.parametrize(
    "saved",
    [
        lambda lines: ["Study 2, final", "", "Made by: the lab", *lines],
        lambda lines: [f"## note {k}" for k in range(150)] + lines,
        lambda lines: [line.replace("\t", "|") for line in lines],
        lambda lines: [lines[0], *(f'"{k}"\t{line}' for k, line in enumerate(lines[1:]))],
        lambda lines: [lines[0], *(line + "\t" for line in lines[1:])],
        lambda lines: [line.replace("\t-", "\t\u2212") for line in lines],
    ],
    ids=["title", "comments", "bars", "row names", "trailing delimiter", "typeset minus"],
)
def test_a_study_is_found_in_its_file_as_other_tables_are(runs, tmp_path, saved):
    lines = runs[1].to_csv(sep="\t", index=False, na_rep="NA").splitlines()
    results = []
    for name, written in (("clean", lines), ("saved", saved(lines))):
        (tmp_path / name).write_text("\n".join(written) + "\n", encoding="utf-8")
        results.append(ps.meta_analyze([runs[0], tmp_path / name]))
    pd.testing.assert_frame_equal(*results)
