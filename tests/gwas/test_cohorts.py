"""Who and what is tested: identities, several files, filters, and the files that a run leaves."""

import gzip
import hashlib
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.gwas.findings.lead_variants import lead_variants
from pyspacrt.io.chromosomes import chromosome_number, chromosomes_holding
from pyspacrt.report.digest import digest

RNG, N, M = np.random.default_rng(1), 300, 40
IDS = np.array([str(k) for k in RNG.permutation(N) + 1])
G = np.where(RNG.random((N, M)) < 0.03, np.nan, RNG.binomial(2, np.linspace(0.01, 0.6, M), (N, M)))
PEOPLE = pd.DataFrame(
    {
        "y": RNG.binomial(1, 1 / (1 + np.exp(3.5 - 2.5 * np.nan_to_num(G[:, -1], nan=1)))),
        "height": RNG.normal(size=N).round(4),
        **{f"PC{k}": RNG.normal(size=N).round(4) for k in (1, 2, 3)},
    },
    index=pd.Index(IDS, name="IID"),
)
CALLS = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(G, nan=3).astype(int)]
CHROMOSOMES = np.repeat(["1", "2"], M // 2)


def write_vcf(path, records, ids=IDS, fields="GT"):
    """Each record is a chromosome, a number and the samples' cells."""
    kinds = {"GT": ("1", "String"), "DS": ("A", "Float"), "GP": ("G", "Float")}
    lines = ["##fileformat=VCFv4.3", *(f"##contig=<ID={name}>" for name in dict.fromkeys(own[0] for own in records))]
    lines += [f'##FORMAT=<ID={name},Number={size},Type={kind},Description="">' for name, (size, kind) in kinds.items()]
    lines.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]))
    lines += [f"{name}\t{k + 1}\trs{k}\tA\tG\t.\t.\t.\t{fields}\t" + "\t".join(cells) for name, k, cells in records]
    path.write_text("\n".join(lines) + "\n")
    return path


def tool(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def run(genotypes, people=PEOPLE, **options):
    return ps.run_gwas(genotypes, people["y"], people[["PC1"]], **options)


def stored(folder):
    return ps.read_run(folder).results


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_dtype=False, rtol=1e-7)


@pytest.fixture(scope="module")
def vcf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    PEOPLE.to_csv(folder / "people.csv")
    return write_vcf(folder / "all.vcf", [(CHROMOSOMES[k], k, CALLS[:, k]) for k in range(M)])


def test_chromosome_labels():
    labels = "1", "01", "chr01", "10", "0X", "23", "chrX", "PAR1", "XY", "25", "Y", "chrM", "26", "0", "chrUn_1"
    assert list(map(chromosome_number, labels)) == [1, 1, 1, 10, 23, 23, 23, 23, 23, 23, 24, 25, 25, None, None]
    assert list(map(chromosome_number, ["1.0", "2.3E+01", "\uff12", "1.5"])) == [1, 23, 2, None]
    assert "PAR2" not in chromosomes_holding("PAR1")


def test_row_numbers_beside_an_id_column_are_refused(cli, vcf, tmp_path):
    numbered = PEOPLE.rename_axis("person").reset_index().set_axis(np.arange(N) + 1)
    numbered.to_csv(people := tmp_path / "people.csv")
    arguments = "gwas", vcf, "--pheno", people, "--trait", "y", "--covariates", "PC1", "--out", tmp_path / "out"
    assert "--id-column" in cli(*arguments, fails=True)
    assert "no column 'nobody'" in cli(
        *arguments[:3], vcf.with_name("people.csv"), *arguments[4:], "--id-column", "nobody", fails=True
    )
    cli(*arguments, "--id-column", "person", "--no-report")
    assert_same(stored(tmp_path / "out"), run(vcf))


def test_the_only_column_that_matches_is_used_and_named(cli, vcf, tmp_path):
    PEOPLE.assign(person=IDS).to_csv(people := tmp_path / "people.csv", index=False)
    options = "--trait", "y", "--covariates", "PC1", "--no-report", "--out", tmp_path / "out"
    assert "column 'person' was taken" in cli("gwas", vcf, "--pheno", people, *options)
    assert_same(stored(tmp_path / "out"), run(vcf))


def test_families_that_disagree_are_pointed_out(vcf, tmp_path):
    tool("plink2", "--vcf", vcf, "--const-fid", "north", "--make-bed", "--out", tmp_path / "own")
    with pytest.warns(UserWarning, match="300 samples .* one FID"):
        run(tmp_path / "own", PEOPLE.assign(FID="south").reset_index().set_index(["FID", "IID"]))


def test_loco_names_and_chromosomes(tmp_path):
    labels = "1", "01", "X", "PAR1", "XY", "Y"
    path = write_vcf(tmp_path / "sexes.vcf", [(label, k, CALLS[:, 20]) for k, label in enumerate(labels)])
    offsets = {"1": RNG.normal(size=N).round(3), "23": RNG.normal(size=N).round(3)}
    lines = [
        ["FID_IID", *(f"{name}_{name}" for name in IDS)],
        *([name, *map(str, own)] for name, own in offsets.items()),
    ]
    (loco := tmp_path / "step_1.loco").write_text("\n".join(map(" ".join, lines)))
    expected = [run(G[:, 20], sample_ids=IDS, offset=own)["z"][0] for own in offsets.values()]
    assert np.allclose(run(path, method="regenie", loco=loco)["z"], np.repeat(expected, [2, 4]))
    assert list(run(path, region=["chr1", "23"])["chromosome"]) == list(labels[:5])
    with pytest.raises(ps.InputError, match="one trait's predictions"):
        ps.run_gwas(path, PEOPLE[["y"]].assign(other=1 - PEOPLE["y"]), method="regenie", loco=loco)
    (tmp_path / "step_pred.list").write_text(f"asthma {loco}\n")
    with pytest.warns(UserWarning, match="predicts 'asthma', not 'y'"):
        run(path, method="regenie", loco=loco)


def test_saiges_model_for_one_chromosome(vcf, tmp_path):
    script = f"""people <- read.csv("{vcf.with_name("people.csv")}"); mu <- rep(mean(people$y), nrow(people))
    modglmm <- list(traitType = "binary", sampleID = people$IID, y = people$y, X = matrix(1, nrow(people), 1),
                    LOCOResult = list(list(NULL), list(isLOCO = TRUE, fitted.values = mu)))
    save(modglmm, file = "{tmp_path}/second.rda")
    modglmm$fitted.values <- mu
    save(modglmm, file = "{tmp_path}/whole.rda")"""
    (tmp_path / "write.R").write_text(script)
    tool("Rscript", tmp_path / "write.R")
    expected = ps.run_gwas(vcf, PEOPLE["y"])["z"]
    with pytest.warns(UserWarning, match="fits only for chromosomes '2'"):
        table = ps.run_gwas(vcf, method="saige", null_model=tmp_path / "second.rda", variance_ratio=1)
    assert np.allclose(table["z"], expected.where(CHROMOSOMES == "2"), equal_nan=True)
    with pytest.warns(UserWarning, match="no LOCO fit for chromosome 1"):
        table = ps.run_gwas(vcf, method="saige", null_model=tmp_path / "whole.rda", variance_ratio=1)
    assert np.allclose(table["z"], expected)


def test_haploid_dosages_have_one_scale_in_a_file(tmp_path):
    carrier, faint = np.arange(N) % 5 == 0, np.arange(N) % 7 / 16
    tables = []
    for scale in (1, 2):
        records = [("X", 0, [f"0:{scale * own}" for own in faint]), ("X", 1, [f"{c:d}:{scale * c}" for c in carrier])]
        tables.append(run(write_vcf(tmp_path / f"{scale}.vcf", records, fields="GT:DS")))
        assert np.allclose(tables[-1]["minor_allele_count"], [faint.sum(), carrier.sum()])
    assert_same(*tables)


def test_probabilities_alone_give_dosages(tmp_path):
    chances = RNG.multinomial(16, [0.6, 0.3, 0.1], N) / 16
    cells = [",".join(map(str, own)) for own in chances]
    table = run(write_vcf(tmp_path / "gp.vcf", [("1", 0, [".", *cells[1:]])], fields="GP"))
    expected = run(np.append(np.nan, chances[1:] @ [0, 1, 2]), sample_ids=IDS)
    assert_same(table[["p_value", "n", "info"]], expected[["p_value", "n", "info"]])
    with pytest.raises(ps.InputError, match="Phred"):
        run(write_vcf(tmp_path / "phred.vcf", [("1", 0, ["0,30,60"] * N)], fields="GP"))


def test_plinks_other_forms(vcf, tmp_path):
    forms = {"mixed": ["--make-bpgen"], "packed": ["--make-pgen", "vzs"], "five": ["--make-bed"]}
    for name, options in forms.items():
        tool("plink2", "--vcf", vcf, *options, "--out", tmp_path / name)
    bim, psam = tmp_path / "five.bim", tmp_path / "packed.psam"
    bim.write_text(bim.read_text().replace("\t0\t", "\t"))
    psam.write_text("# second release\n" + psam.read_text())
    for name in forms:
        assert_same(run(tmp_path / name), run(vcf))


def test_several_files_in_any_order_of_samples(cli, vcf, tmp_path):
    order = RNG.permutation(N)
    first = write_vcf(tmp_path / "first.vcf", [("1", k, CALLS[:, k]) for k in range(M // 2)])
    second = write_vcf(tmp_path / "second.vcf", [("2", k, CALLS[order, k]) for k in range(M // 2, M)], IDS[order])
    tool("plink2", "--vcf", second, "--make-bed", "--out", tmp_path / "second")
    options = "--pheno", vcf.with_name("people.csv"), "--trait", "y", "--covariates", "PC1", "--no-report"
    cli("gwas", first, second, *options, "--out", tmp_path / "out")
    assert_same(stored(tmp_path / "out"), run(vcf))
    assert_same(run([first, tmp_path / "second.bed"], region="2"), run(vcf, region="2"))
    fewer = write_vcf(tmp_path / "fewer.vcf", [("1", 9, CALLS[50:, 9])], IDS[50:])
    expected = run(np.where(np.arange(N) < 50, np.nan, G[:, 9]), sample_ids=IDS)
    assert_same(run([fewer, second])[["p_value", "n"]][:1], expected[["p_value", "n"]])
    with pytest.raises(ps.InputError, match="given twice"):
        run([first, first])


def test_an_empty_list_or_covariate_is_named(vcf):
    with pytest.raises(ps.InputError, match="list to keep is empty"):
        run(vcf, keep=[])
    with pytest.warns(UserWarning, match="Nobody was removed. The list to remove is empty"):
        pd.testing.assert_frame_equal(run(vcf, remove=[]), run(vcf))
    with pytest.raises(ps.InputError, match="no values: 'PC2'"):
        ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1"]].assign(PC2=np.nan))


def test_filters_and_counts_agree_with_plink2(vcf, tmp_path):
    (keep := tmp_path / "keep.txt").write_text("#IID\n" + "\n".join(IDS[:250]))
    (remove := tmp_path / "remove.txt").write_text("\n".join(IDS[:10]))
    (exclude := tmp_path / "exclude.txt").write_text("rs20\nrs21\n")
    lists = "--keep", keep, "--remove", remove, "--exclude", exclude
    tool("plink2", "--vcf", vcf, *lists, "--maf", 0.1, "--freq", "counts", "cols=+machr2", "--out", tmp_path / "all")
    tool("plink2", "--vcf", vcf, *lists, "--maf", 0.1, "--write-snplist", "--out", tmp_path / "all")
    tool("plink2", "--vcf", vcf, "--make-bed", "--out", tmp_path / "all")
    theirs = pd.read_csv(tmp_path / "all.acount", sep="\t").set_index("ID")
    for path in (vcf, tmp_path / "all.bed"):
        ours = run(path, keep=keep, remove=remove, exclude=["rs20", "rs21"], min_maf=0.1).set_index("id")
        ours = ours[ours["status"] != "filtered"]
        assert list(ours.index) == (tmp_path / "all.snplist").read_text().split()
        own = theirs.loc[ours.index]
        assert np.array_equal(ours["effect_allele_count_cases"] + ours["effect_allele_count_controls"], own["ALT_CTS"])
        assert np.array_equal(2 * ours["n"], own["OBS_CT"])
        assert np.allclose(ours["info"], own["MACH_R2"], rtol=1e-4)
        cases = G[10:250][PEOPLE["y"][10:250] == 1][:, [int(name[2:]) for name in ours.index]]
        assert np.array_equal(ours["effect_allele_count_cases"], np.nansum(cases, axis=0))
        assert np.array_equal(ours["n_cases"], np.isfinite(cases).sum(axis=0))
    table = run(vcf, min_info=0.95)
    assert list(table["status"] == "filtered") == list(table["info"] < 0.95) != [False] * M


def test_conditioning_is_adjusting_for_the_lead(vcf):
    assert np.isnan(G[:, -1]).any()
    expected = ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1"]].assign(lead=G[:, -1]), region="1")
    assert_same(run(vcf, condition=f"rs{M - 1}", region="1"), expected)
    with pytest.raises(ps.InputError, match="lack 'rs99'"):
        run(vcf, condition=["rs1", "rs99"])


def test_ranges_and_traits_of_both_kinds(cli, vcf, tmp_path):
    options = "--trait", "y,height", "--covariates", "PC1-PC3", "--family", "auto", "--no-report"
    assert "taken as gaussian" in cli("gwas", vcf, "--pheno", vcf.with_name("people.csv"), *options, "--out", tmp_path)
    table = stored(tmp_path)
    for trait, family in (("y", "binomial"), ("height", "gaussian")):
        alone = ps.run_gwas(vcf, PEOPLE[trait], PEOPLE[["PC1", "PC2", "PC3"]], family=family)
        assert_same(table[table["trait"] == trait][alone.columns].reset_index(drop=True), alone)


def test_python_writes_the_commands_folder_with_summary_statistics(vcf, tmp_path):
    late = write_vcf(
        tmp_path / "late.vcf", [("X", 50, CALLS[:, 5]), ("PAR1", 45, CALLS[:, 6]), ("Un", 46, CALLS[:, 7])]
    )
    with pytest.warns(UserWarning, match="lacks 1 tested variants"):
        table = run([late, vcf], out=tmp_path / "out", ssf="GRCh38")
    assert_same(table, run([late, vcf]))
    study = ps.read_run(tmp_path / "out")
    assert (
        list(study.lead_variants["id"])
        == [f"rs{M - 1}"]
        == list(pd.read_csv(tmp_path / "out/lead_variants.tsv", sep="\t")["id"])
    )
    assert "Lead variants" in (tmp_path / "out/report.html").read_text()
    file = tmp_path / "out/y.ssf.tsv.gz"
    with gzip.open(file) as stream:
        written = pd.read_csv(stream, sep="\t")
    assert list(written["rsid"]) == [f"rs{k}" for k in [*range(M), 45, 50]]
    assert np.allclose(10 ** -written["neg_log_10_p_value"][:M], table["p_value"][3:], rtol=1e-6, atol=0)
    assert hashlib.md5(file.read_bytes()).hexdigest() in file.with_name(file.name + "-meta.yaml").read_text()
    with pytest.raises(ps.InputError, match="different inputs"):
        run([late, vcf], PEOPLE[1:], out=tmp_path / "out", ssf="GRCh38")
    tool("tabix", "-s1", "-b2", "-e2", "-S1", file)
    assert len(tool("tabix", file, "23").splitlines()) == 2


def test_leads_are_the_strongest_within_half_a_megabase():
    strength = np.array([9, 20, 10, 8, 3, 9])
    places = {"chromosome": ["1"] * 5 + ["2"], "base_pair_location": np.array([1, 4, 8, 10, 30, 4]) * 100_000}
    table = pd.DataFrame({"trait": "y", **places, "neg_log_10_p_value": strength, "p_value": 10.0**-strength})
    leads = lead_variants([table[:2], table[2:]])
    assert leads[["neg_log_10_p_value", "n_significant"]].values.tolist() == [[20, 2], [9, 1], [8, 2]]


def test_one_strong_region_hides_no_other_locus():
    strength = -np.log10(RNG.random(400_000))
    strength[100_000:125_000] = RNG.uniform(20, 40, 25_000)
    loci = np.arange(200_000, 400_000, 4000)
    strength[loci] = 9
    table = pd.DataFrame({"place": np.arange(strength.size), "neg_log_10_p_value": strength, "status": "ok"})
    rows = digest(table[start : start + 50_000] for start in range(0, strength.size, 50_000)).rows
    assert np.isin(loci, rows["place"]).all()
    assert rows["weight"].sum() == pytest.approx(strength.size, rel=1e-3)


def test_counts_on_x_and_y_agree_with_plink2(tmp_path):
    is_male = np.arange(N) % 2 == 0
    haploid = np.array(["0", "1", "1", "."])[np.nan_to_num(G, nan=3).astype(int)]
    records = [("X", k, np.where(is_male, haploid[:, k], CALLS[:, k])) for k in range(20, 30)]
    records += [("Y", k, np.where(is_male, haploid[:, k], ".")) for k in range(30, 40)]
    vcf = write_vcf(tmp_path / "sex.vcf", records)
    pd.DataFrame({"#IID": IDS, "SEX": 2 - is_male}).to_csv(sexes := tmp_path / "s.psam", sep="\t", index=False)
    tool("plink2", "--vcf", vcf, "--psam", sexes, "--make-pgen", "--freq", "counts", "--out", tmp_path / "sex")
    theirs = pd.read_csv(tmp_path / "sex.acount", sep="\t")
    for path in (vcf, tmp_path / "sex.pgen"):
        ours = run(path)
        assert np.allclose(ours["effect_allele_frequency"], theirs["ALT_CTS"] / theirs["OBS_CT"])
        assert np.allclose(ours["effect_allele_count_cases"] + ours["effect_allele_count_controls"], theirs["ALT_CTS"])


def test_python_takes_the_commands_files_and_resumes(cli, vcf, tmp_path):
    PEOPLE.to_csv(people := tmp_path / "people.csv")
    expected = ps.run_gwas(vcf, PEOPLE.reset_index(names="eid"), "PC1-PC2", trait="y", id_column="eid")
    assert_same(ps.run_gwas(vcf, people, "PC1-PC2", trait="y"), expected)
    for shard in ("1/2", "2/2"):
        assert ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1", "PC2"]], out=tmp_path / "out", shard=shard).empty
    cli("merge", tmp_path / "out")
    assert_same(stored(tmp_path / "out"), expected)
