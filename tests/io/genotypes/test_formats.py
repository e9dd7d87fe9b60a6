import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps

RNG, N, M = np.random.default_rng(0), 403, 600
IDS = [f"{k:03d}" for k in range(N)]
G = np.where(RNG.random((N, M)) < 0.02, np.nan, RNG.binomial(2, RNG.uniform(0.01, 0.99, M), (N, M)))
PEOPLE = pd.DataFrame(
    {"y": RNG.binomial(1, 0.2, N), "age": RNG.normal(size=N).round(3)}, index=pd.Index(IDS, name="IID")
)
NUMBERS = ["beta", "standard_error", "effect_allele_frequency", "p_value", "minor_allele_count"]


def write_vcf(path, records, fields="GT"):
    header = (
        "##fileformat=VCFv4.2\n##contig=<ID=1>\n##contig=<ID=2>\n##contig=<ID=X>\n"
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    )
    columns = "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS])
    lines = [
        f"{chromosome}\t{k + 1}\tv{k}\tA\t{alt}\t.\t.\t.\t{fields}\t" + "\t".join(calls)
        for k, (chromosome, alt, calls) in enumerate(records)
    ]
    path.write_text(header + "\n".join([columns, *lines]) + "\n")
    return path


def plink(*arguments):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    subprocess.run(["plink2", *map(str, arguments)], check=True, capture_output=True)


def run(genotypes, **options):
    return ps.run_gwas(genotypes, PEOPLE["y"], PEOPLE[["age"]], **options)


@pytest.fixture(scope="module")
def vcf(tmp_path_factory):
    calls = np.array(["0/0", "0|1", "1/1", "./."])[np.nan_to_num(G, nan=3).astype(int)]
    return write_vcf(
        tmp_path_factory.mktemp("genotypes") / "data.vcf", [(1 + k // 400, "G", calls[:, k]) for k in range(M)]
    )


@pytest.fixture(scope="module")
def bed(vcf):
    """Written bit by bit from the format's description."""
    codes = np.pad(np.array([3, 2, 0, 1])[np.nan_to_num(G.T, nan=3).astype(int)], ((0, 0), (0, 1)))
    vcf.with_name("own.bed").write_bytes(
        b"\x6c\x1b\x01" + (codes.reshape(M, -1, 4) @ [1, 4, 16, 64]).astype("u1").tobytes()
    )
    vcf.with_name("own.bim").write_text("".join(f"{1 + k // 400} v{k} 0 {k + 1} G A\r\n" for k in range(M)))
    vcf.with_name("own.fam").write_text("".join(f"f{name} {name} 0 0 0 -9\n" for name in IDS))
    return vcf.with_name("own")


def test_every_format_gives_the_matrixs_table(vcf, bed, tmp_path):
    expected = run(vcf)
    pd.testing.assert_frame_equal(expected[NUMBERS], run(G, sample_ids=IDS)[NUMBERS])
    pd.testing.assert_frame_equal(run(bed), expected)
    for name, options in {
        "a.bed": ["--make-bed"],
        "b.pgen": ["--make-pgen"],
        "c.bgen": ["--export", "bgen-1.2", "ref-first"],
        "d.bcf": ["--export", "bcf"],
        "e.vcf.gz": ["--export", "vcf", "bgz"],
        "f.bgen": ["--export", "bgen-1.3", "bits=8"],
    }.items():
        plink("--vcf", vcf, *options, "--out", tmp_path / name[0])
        pd.testing.assert_frame_equal(run(tmp_path / name, ref_last=name == "f.bgen"), expected)
        chosen = run(tmp_path / name, region="chr2:500-510", variants=["v3", "v499", "v509", "v510"])
        assert list(chosen["id"]) == ["v499", "v509"]
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
        with pytest.raises(ps.InputError, match="truncated"):
            run(tmp_path / name)


def test_dosages_several_alleles_and_haploid_calls(tmp_path):
    dosage = RNG.integers(0, 129, N) / 64
    alleles = RNG.integers(0, 3, (N, 2))
    male = RNG.random(N) < 0.5
    dosed = write_vcf(tmp_path / "dosed.vcf", [(1, "G", [f"0/0:{value}" for value in dosage])], "GT:DS")
    x_calls = np.where(male, alleles[:, 0] % 2 * 2, (alleles % 2).sum(axis=1))
    records = [
        (1, "G,T", [f"{a}/{b}" for a, b in alleles]),
        ("X", "G", [f"{a % 2}" if one else f"{a % 2}/{b % 2}" for (a, b), one in zip(alleles, male, strict=True)]),
    ]
    called = write_vcf(tmp_path / "called.vcf", records)
    for path, matrix, options in (
        (dosed, dosage, ["dosage=DS"]),
        (called, np.c_[(alleles == 1).sum(1), (alleles == 2).sum(1), x_calls], []),
    ):
        expected = run(matrix, sample_ids=IDS)[NUMBERS]
        if path == called:
            count, copies = x_calls.sum() - x_calls[male].sum() / 2, 2 * N - male.sum()
            expected.loc[2, ["effect_allele_frequency", "minor_allele_count"]] = (
                count / copies,
                min(count, copies - count),
            )
        pd.testing.assert_frame_equal(run(path)[NUMBERS], expected)
        pd.DataFrame({"#IID": IDS, "SEX": 2 - male}).to_csv(sexes := tmp_path / "sexes.psam", sep="\t", index=False)
        plink("--vcf", path, *options, "--psam", sexes, "--make-pgen", "--out", path.with_suffix(""))
        pd.testing.assert_frame_equal(run(path.with_suffix(""))[NUMBERS], expected)
    assert list(run(called)["effect_allele"]) == ["G", "T", "G"]


@pytest.mark.parametrize(("suffix", "words"), [(".bim", "do not belong together"), (".fam", "do not belong together")])
def test_a_mismatched_file_set_is_refused(bed, tmp_path, suffix, words):
    for own in (".bed", ".bim", ".fam"):
        shutil.copy(bed.with_suffix(own), tmp_path)
    (tmp_path / f"own{suffix}").write_text("".join(bed.with_suffix(suffix).read_text().splitlines(True)[1:]))
    with pytest.raises(ps.InputError, match=words):
        run(tmp_path / "own")


def test_the_command_with_plinks_conventions_and_a_covariate_file(cli, bed, tmp_path):
    coded = PEOPLE.assign(y=(PEOPLE["y"] + 1).astype(object)).reset_index()
    coded.loc[[0, 1], "y"] = -9, "NA"
    coded.insert(0, "FID", "f" + coded["IID"])
    coded[::-1].to_csv(tmp_path / "pheno.txt", sep=" ", index=False)
    PEOPLE[["age"]].rename_axis("#IID").to_csv(tmp_path / "covar.tsv", sep="\t")
    expected = ps.run_gwas(bed, PEOPLE["y"][2:], PEOPLE[["age"]])
    for out, options in (("a", ["--covariates", "age"]), ("b", ["--covariate-file", tmp_path / "covar.tsv"])):
        output = cli("gwas", bed, "--pheno", tmp_path / "pheno.txt", "--trait", "y", *options, "--out", tmp_path / out)
        assert "401 samples used; left out: 2 missing the trait" in output
        table = pd.read_csv(tmp_path / out / "results.tsv", sep="\t", dtype={"chromosome": str})
        pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-9)
    assert {"manhattan_y.png", "qq_y.png", "report.html"} <= {file.name for file in (tmp_path / "b").iterdir()}


def test_row_numbers_are_not_taken_for_sample_ids():
    ids, people = np.arange(1, N + 1), PEOPLE.reset_index(drop=True)
    with pytest.raises(ps.InputError, match="numbered, not named"):
        ps.run_gwas(G[:, :5], people["y"], people[["age"]], sample_ids=ids)
    named = ps.run_gwas(G[:, :5], people.assign(IID=ids)[::-1], ["age"], sample_ids=ids)
    assert np.allclose(named["p_value"], run(G[:, :5])["p_value"], rtol=1e-9, atol=0)


def test_a_trait_is_never_its_own_covariate(cli, vcf, tmp_path):
    PEOPLE.to_csv(people := tmp_path / "people.csv")
    arguments = "--pheno", people, "--trait", "y", "--covar", people, "--out", tmp_path / "out"
    assert "both a trait and a covariate" in cli("gwas", vcf, *arguments, fails=True)
    with pytest.raises(ps.InputError, match="explain it completely"):
        ps.run_gwas(vcf, PEOPLE["y"], PEOPLE.rename(columns={"y": "status"}))


def test_listed_variants_that_are_absent_are_named(vcf):
    with pytest.warns(UserWarning, match="1 listed variants.*'rs9'"):
        assert list(run(vcf, variants=["v3", "rs9"])["id"]) == ["v3"]


@pytest.mark.parametrize("has_little_room", [False, True])
def test_a_pgen_of_lists_and_packed_calls_gives_the_matrixs_table(tmp_path, monkeypatch, has_little_room):
    import pgenlib

    from pyspacrt.io.genotypes import plink_records, source

    rng, n = np.random.default_rng(4), 1500
    calls = rng.binomial(2, rng.choice([0, 0.001, 0.01, 0.3, 0.995], (150, 1)), (150, n)).astype(np.int8)
    calls[(rng.random(calls.shape) < 0.004) & (np.arange(150) % 3 == 0)[:, None]] = -9
    with pgenlib.PgenWriter(bytes(tmp_path / "a.pgen"), n, variant_ct=150, nonref_flags=False) as writer:
        writer.append_biallelic_batch(calls)
    (tmp_path / "a.psam").write_text("#IID\n" + "".join(f"s{k}\n" for k in range(n)))
    lines = "".join(f"{1 + k // 70}\t{k + 1}\tv{k}\tA\tG\n" for k in range(150))
    (tmp_path / "a.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + lines)
    if has_little_room:
        monkeypatch.setattr(source, "MOST_CARRIERS", 50)
        monkeypatch.setattr(plink_records, "_BYTES_AT_ONCE", 1000)
    y = pd.Series(rng.binomial(1, 0.1, n), [f"s{k}" for k in range(n)])[100:]
    found = ps.run_gwas(tmp_path / "a.pgen", y)
    expected = ps.run_gwas(np.where(calls < 0, np.nan, calls).T, y, sample_ids=[f"s{k}" for k in range(n)])
    columns = ["p_value", "beta", "n", "n_cases", "effect_allele_count_cases", "effect_allele_frequency"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-6)
    assert found["id"].tolist() == [f"v{k}" for k in range(150)]
