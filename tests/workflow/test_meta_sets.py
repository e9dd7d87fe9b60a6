"""Set tests from saved scores, against the pooled analysis and against closed forms."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import optimize, sparse, special, stats

import pyspacrt as ps
from pyspacrt.io.genotypes.plink import write_bed
from pyspacrt.meta.sets import cohorts
from pyspacrt.options.sets import SET_TESTS
from tests.support.interruption import interrupt_call
from validation.simulators.consortium import consortium, rare_sets, saved_scores, set_tests, with_effects


def strengths(results):
    return results.pivot(index="set", columns="test", values="neg_log_10_p_value")


def combined(runs, **options):
    return ps.meta_analyze(runs, **{"tests": SET_TESTS, "threads": 1} | options)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    people = consortium(rng, 9000, 3, case_share=0.02).people
    return people, with_effects(rng, rare_sets(rng, people, 12, 40, 0.4), people["case"] == 1)


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    return saved_scores(tmp_path_factory.mktemp("cohorts"), data[1], data[0], "case")


@pytest.mark.parametrize("trait", ["case", pytest.param("event", marks=pytest.mark.slow), "level"])
def test_the_cohorts_together_give_the_pooled_analysis(data, trait, tmp_path):
    people, genotypes = data
    pooled = set_tests(genotypes, people, trait)
    meta = combined(saved_scores(tmp_path, genotypes, people, trait))
    assert list(meta) == [*pooled.columns[:-2], "n_studies", *pooled.columns[-2:]]
    # Partly linked ultra-rare variants are collapsed otherwise, so single sets can differ.
    assert strengths(meta).corrwith(strengths(pooled)).min() > 0.9
    assert (strengths(meta) - strengths(pooled)).abs().median().max() < 0.12
    both = meta.merge(pooled, on=["set", "test"], suffixes=("", "_pooled"))
    for name in ("n", "n_variants", "n_collapsed", "minor_allele_count"):
        assert both[name].tolist() == both[f"{name}_pooled"].tolist()
    burdens = both[(both["test"] == "burden") & (both["p_value"] < 0.3)]
    np.testing.assert_allclose(burdens["beta"], burdens["beta_pooled"], rtol=0.35)


def test_the_normal_tail_overstates_the_same_sets(runs):
    assert (strengths(combined(runs, tail="normal")) - strengths(combined(runs))).max().min() > 3


def small_cohort(folder, n, n_cases, carriers, **options):
    """The first samples are the cases. `carriers` has each variant's, by its name. There are no covariates."""
    genotypes = pd.DataFrame({name: 1 * np.isin(np.arange(n), rows) for name, rows in carriers.items()})
    options = {"sets": {"gene": list(carriers)}, "save_scores": True, "out": folder, "report": False} | options
    ps.run_set_tests(genotypes, 1 * (np.arange(n) < n_cases), threads=1, **options)
    return folder


@pytest.mark.parametrize(("in_first", "in_second"), [(2, 1), (3, 3), (6, 4)])
def test_a_burden_has_the_mid_p_value_of_the_two_binomial_counts(tmp_path, in_first, in_second):
    first = small_cohort(tmp_path / "a", 5000, 100, {"v": np.arange(20) + 100 - in_first})
    second = small_cohort(tmp_path / "b", 8000, 40, {"v": np.arange(30) + 40 - in_second})
    masses = np.convolve(stats.binom.pmf(range(21), 20, 0.02), stats.binom.pmf(range(31), 30, 0.005))
    count = in_first + in_second

    def expected(beta):
        return special.expit(special.logit([0.02, 0.005]) + beta) @ [20, 30]

    result = combined([first, second], tests="burden")
    assert result["p_value"].item() == pytest.approx(masses[count:].sum() - masses[count] / 2, rel=0.35)
    assert result["beta"].item() == pytest.approx(optimize.brentq(lambda b: expected(b) - count, 0, 9), rel=0.03)
    assert result[["n_carriers", "n_case_carriers", "n_studies"]].iloc[0].tolist() == [50, count, 2]


@pytest.mark.parametrize("collapse_mac", [0, 10])
def test_a_case_with_ten_linked_singletons_is_one_event(tmp_path, collapse_mac):
    first = small_cohort(tmp_path / "a", 4000, 40, {f"v{k}": [0] for k in range(10)})
    second = small_cohort(tmp_path / "b", 4000, 40, {"w": [3000]})
    p_values = combined([first, second], collapse_mac=collapse_mac)["p_value"]
    assert p_values.between(0.004, 0.03).all()


def test_linked_ultra_rare_variants_count_once_in_their_column(tmp_path):
    """One control has six, and three cases have one each. Added up, the control would outweigh the cases."""
    first = small_cohort(tmp_path / "a", 4000, 40, {f"v{k}": [3000] for k in range(6)} | {"w": [0], "x": [1]})
    second = small_cohort(tmp_path / "b", 4000, 40, {"y": [0]})
    assert combined([first, second], tests="burden")["p_value"].item() == pytest.approx(2e-6, rel=0.8)


def test_the_few_carriers_of_a_long_haplotype_keep_their_weight(tmp_path):
    """Two of each variant's 22 carriers have all eight variants. One of them, a case, gives the burden 8."""
    carriers = {f"v{k}": [0, 2000, *range(100 + 20 * k, 120 + 20 * k)] for k in range(8)}
    first = small_cohort(tmp_path / "a", 9000, 27, carriers)
    second = small_cohort(tmp_path / "b", 4000, 40, {"w": [3000]})
    with pytest.warns(UserWarning, match="shares none of its commoner variants"):
        results = combined([first, second], tests="burden")
    assert 0.001 < results["p_value"].item() < 0.007


def test_carriers_who_are_all_cases_get_about_the_chance_of_that(tmp_path):
    first = small_cohort(tmp_path / "a", 3000, 31, {"v": [0, 1], "w": [2]})
    second = small_cohort(tmp_path / "b", 5000, 53, {"v": [0]})
    p_values = combined([first, second], collapse_mac=0).set_index("test")["p_value"]
    assert p_values["burden"] == pytest.approx(1.15e-8, rel=0.2)
    assert 1e-8 < p_values["skat"] < 2e-6, "The three carriers of v nearly reach its statistic by themselves."


def files_cohort(folder, seed, frequencies, swapped=(), **options):
    """Variant v0 raises the trait. `swapped` have REF and ALT the other way round."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, np.array(frequencies)[:, None], (len(frequencies), 2000))
    trait = pd.Series(rng.normal(size=2000) + 0.5 * calls[0], [f"s{k}" for k in range(2000)], name="y")
    calls[list(swapped)] = 2 - calls[list(swapped)]
    folder.mkdir(parents=True)
    write_bed(folder / "g", calls, list(trait.index), ["."] * len(calls))
    alleles = ["G A" if k in swapped else "A G" for k in range(len(calls))]
    (folder / "g.bim").write_text(
        "".join(f"{'chr' * bool(swapped)}1 . 0 {k + 1} {own}\n" for k, own in enumerate(alleles))
    )
    annotations = ["lof", "missense"] * len(calls)
    sets = pd.DataFrame({"set": "gene", "id": [f"1:{k + 1}:G:A" for k in range(len(calls))]})
    sets["annotation"] = annotations[: len(calls)]
    options = {"family": "gaussian", "save_scores": True, "threads": 1, "report": False} | options
    ps.run_set_tests(folder / "g", trait * options.pop("unit", 1), sets=sets, out=folder / "run", **options)
    return folder / "run"


def test_allele_order_changes_nothing(tmp_path):
    first = files_cohort(tmp_path / "a", 0, [0.02, 0.004, 0.48, 0.001])
    frequencies = [0.02, 0.004, 0.53, 0.001]
    plain = combined([first, files_cohort(tmp_path / "b", 1, frequencies)], beta_weights=[1, 1])
    swapped = combined([first, files_cohort(tmp_path / "c", 1, frequencies, swapped=[0, 2])], beta_weights=[1, 1])
    np.testing.assert_allclose(swapped["p_value"], plain["p_value"], rtol=1e-4)
    assert plain["n_variants"].iloc[0] == 4 and plain["p_value"].min() < 1e-6


def test_a_variant_whose_minor_allele_differs_is_added_in_one_direction(tmp_path):
    runs = [files_cohort(tmp_path / str(seed), seed, [frequency]) for seed, frequency in enumerate([0.2, 0.7])]
    result = combined(runs, tests="burden")
    assert result["beta"].item() == pytest.approx(0.5, abs=0.07)
    assert result["minor_allele_count"].item() == pytest.approx(3600, rel=0.03)


def test_masks_and_cutoffs_follow_all_the_cohorts(tmp_path):
    options = {"masks": "lof", "max_maf": 0.01}
    first = files_cohort(tmp_path / "a", 0, [0.015, 0.001, 0.008, 0.001, 0.015], **options)
    second = files_cohort(tmp_path / "b", 1, [0.001, 0.001, 0.03], **options)
    assert ps.read_run(first).results["n_variants"].iloc[0] == 1
    listed = combined([first, second], list_variants=True)["variants"].iloc[0]
    assert listed == "1:1:G:A;1:5:G:A"

    by_panel = pd.DataFrame({"id": ["1:1:G:A", "1:3:G:A"], "af": [0.2, 0.0001]})
    with pytest.warns(UserWarning, match="frequencies lacks"):
        listed = combined([first, second], list_variants=True, frequencies=by_panel)["variants"].iloc[0]
    assert listed == "1:3:G:A;1:5:G:A"
    assert combined([first, second], masks="missense", max_maf=0.5)["n_variants"].iloc[0] == 2

    followed = combined([first, second], leave_one_out=0.5, tests="burden").set_index("left_out")["p_value"]
    assert followed["1:5:G:A"] < followed[""] < followed["1:1:G:A"]


def test_the_cohorts_frequencies_stay_and_an_untested_set_adds_no_samples(tmp_path):
    listed = {"id": ["v", "w"], "af": [0.3, 0.001]}
    carriers = {"v": [0, 500], "w": [600]}
    sets = {"gene": ["v", "w"], "own": ["w"]}
    first = small_cohort(tmp_path / "a", 1000, 50, carriers, frequencies=listed, max_maf=0.01, sets=sets)
    second = small_cohort(tmp_path / "b", 2000, 50, carriers, frequencies=listed, max_maf=0.01)
    table = combined([first, second], tests="burden", list_variants=True)
    assert table["variants"].tolist() == ["w", "w"] and table["n"].tolist() == [3000, 1000]
    assert "some study lacks: 1" in table.attrs["notes"][-1]


@pytest.mark.parametrize(
    ("line", "message"), [("1 v{0} 0 1{0}00 A G", "one genome build"), ("1 x{0} 0 {0} T C", "the other strand")]
)
def test_another_build_or_strand_is_refused(tmp_path, line, message):
    for seed, form in enumerate(["1 v{0} 0 {0} A G", line]):
        rng = np.random.default_rng(seed)
        ids = [f"s{k}" for k in range(300)]
        write_bed(tmp_path / "g", rng.binomial(2, 0.01, (4, 300)), ids, list("abcd"))
        (tmp_path / "g.bim").write_text("".join(form.format(k) + "\n" for k in range(1, 5)))
        sets = {"set": ["gene"], "chr": [1], "start": [1], "end": [9999]}
        options = {"family": "gaussian", "save_scores": True, "out": tmp_path / str(seed), "report": False}
        ps.run_set_tests(tmp_path / "g", pd.Series(rng.normal(size=300), ids), sets=pd.DataFrame(sets), **options)
    with pytest.raises(ps.InputError, match=message):
        combined([tmp_path / "0", tmp_path / "1"])


def test_unlike_studies_are_refused_or_named(tmp_path, runs):
    first = files_cohort(tmp_path / "a", 0, [0.02])
    with pytest.warns(UserWarning, match="units differ"):
        combined([first, files_cohort(tmp_path / "b", 1, [0.02], unit=10)])
    other_cutoff = files_cohort(tmp_path / "c", 1, [0.02], max_maf=0.1)
    binary = small_cohort(tmp_path / "d", 100, 10, {"v": [0]})
    refusals = [
        ([first, other_cutoff], {}, "Give max_maf here"),
        ([first, shutil.copytree(first, tmp_path / "copy")], {}, "the same content"),
        ([runs[0], binary], {"tests": "burden"}, "No set of"),
        (runs, {"random_effects": True}, "does not apply"),
        (runs, {"out": runs[0], "overwrite": True}, "is an input"),
        ([first, ps.read_run(other_cutoff).results], {"max_maf": 0.1}, "study 2 has no scores"),
    ]
    for studies, options, message in refusals:
        with pytest.raises(ps.InputError, match=message):
            ps.meta_analyze(studies, **options)
    with pytest.raises(ps.InputError, match="different families"):
        ps.meta_analyze([first, binary])


def test_the_file_has_a_version_and_no_sample(runs, tmp_path):
    with np.load(runs[0] / "scores.npz") as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes())
    assert header["format_version"] == 1 and set(arrays) == {"header", "sets", "variants", "pairs", "terms", "names"}
    assert arrays["pairs"].size < 0.6 * 12 * 15 * 14 / 2
    pd.testing.assert_frame_equal(combined([run / "scores.npz" for run in runs]), combined(runs))

    arrays["header"] = np.frombuffer(json.dumps(header | {"format_version": 2}).encode(), np.uint8)
    np.savez(tmp_path / "newer.npz", **arrays)
    whole = (runs[0] / "scores.npz").read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[:-300])
    (tmp_path / "changed.npz").write_bytes(whole[:-2000] + b"?" * 8 + whole[-1992:])
    for name, message in [("newer", "newer pyspacrt"), ("cut", "a file of scores"), ("changed", "damaged")]:
        with pytest.raises(ps.InputError, match=message):
            combined([tmp_path / f"{name}.npz", runs[1]])


def test_files_of_the_first_format_give_their_results():
    """Three of 20 carriers are cases where 2% are, and three of 30 where 0.5% are."""
    files = sorted(Path(__file__).with_name("scores_format_1").glob("*.npz"))
    assert combined(files, tests="burden")["p_value"].item() == pytest.approx(1e-5, rel=0.4)


def test_shards_give_the_same_scores_and_the_same_meta_analysis(data, runs, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("pyspacrt.sets.plan._SETS_A_BLOCK", 5)
    monkeypatch.setattr("pyspacrt.meta.sets.cohorts._SETS_A_BLOCK", 5)
    people, genotypes = data
    for shard in (1, 2):
        options = {"save_scores": True, "tests": "burden", "out": tmp_path / str(shard), "shard": (shard, 2)}
        set_tests(genotypes, people[people["cohort"] == "c00"], "case", **options)
    assert "scores.npz" in cli("merge", tmp_path / "1", tmp_path / "2")
    for shard in ("1/2", "2/2"):
        cli(
            "meta", tmp_path / "1", *runs[1:], "--tests", ",".join(SET_TESTS), "--shard", shard, "--out", tmp_path / "m"
        )
    assert "sets with a p < 2.5e-6" in cli("merge", tmp_path / "m")
    np.testing.assert_allclose(strengths(ps.read_run(tmp_path / "m").results), strengths(combined(runs)), rtol=0.02)


def test_a_meta_analysis_resumes_and_keeps_to_its_budget(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(cohorts, "_SETS_A_BLOCK", 5)
    expected = combined(runs, tests="burden")
    done = interrupt_call(monkeypatch, cohorts, "_combine_block", 2)
    with pytest.raises(KeyboardInterrupt):
        combined(runs, tests="burden", out=tmp_path)
    np.testing.assert_allclose(combined(runs, tests="burden", out=tmp_path)["p_value"], expected["p_value"], rtol=1e-9)
    assert len(done) == 4
    with pytest.raises(ps.InputError, match="raise it to"):
        combined(runs, memory="100M")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_table(runs):
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(combined(runs, client=client), combined(runs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        {"method": "saige"},
        {"method": "spagrm"},
        {"method": "saige", "family": "gaussian"},
        {"family": "negative_binomial"},
        {"family": "gaussian", "published": True},
    ],
    ids=str,
)
def test_one_cohorts_scores_give_its_own_tests_under_each_model(model, tmp_path):
    """The second cohort has the set, but no copy of its variant."""
    rng = np.random.default_rng(1)
    n = 3000
    founders = rng.binomial(1, np.geomspace(0.002, 0.01, 8), (n // 2, 8))
    genotypes = np.repeat(founders, 2, axis=0) * rng.integers(2, size=(n, 8))
    liability = np.repeat(rng.normal(size=n // 2), 2) + rng.normal(size=n) + 0.9 * genotypes[:, 2:].sum(axis=1)
    traits = {
        "gaussian": liability,
        "negative_binomial": rng.poisson(np.exp(rng.normal(0, 0.3, n) + 0.5 * genotypes[:, 2:].sum(axis=1))),
    }
    trait = traits.get(model.get("family"), 1 * (liability > 2.3))
    if "method" in model:
        model = model | {"grm": sparse.kron(sparse.eye_array(n // 2), [[1, 0.5], [0.5, 1]], format="csr")}
    options = {"sets": {"gene": range(8)}, "save_scores": True, "beta_weights": [1, 1], "threads": 1, **model}
    own = ps.run_set_tests(genotypes, trait, out=tmp_path / "a", **options)
    ps.run_set_tests(0 * genotypes, trait, out=tmp_path / "b", **options)
    meta = combined([tmp_path / "a", tmp_path / "b"])
    assert own["p_value"].min() < 0.01
    np.testing.assert_allclose(meta["neg_log_10_p_value"], own["neg_log_10_p_value"], rtol=0.15)
    assert meta["beta"].iloc[0] == pytest.approx(own["beta"].iloc[0], rel=0.3)


@pytest.mark.slow
def test_r_combines_folders_with_the_options_of_sets(runs, rscript):
    code = f'library(pyspacrt); m <- meta_analyze(c("{runs[0]}", "{runs[1]}"), max_maf = c("singleton", 0.01))'
    follow_up = f'f <- meta_analyze(c("{runs[0]}", "{runs[1]}"), tests = "burden", leave_one_out = 1e-3)'
    printed = rscript(f"{code}; {follow_up}; cat(any(m$singletons), nrow(m), any(nzchar(f$left_out), na.rm = TRUE))")
    assert "TRUE 24 TRUE" in printed
