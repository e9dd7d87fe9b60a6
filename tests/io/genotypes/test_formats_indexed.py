"""Every way to store BGEN, .pgen and VCF gives the same table, and an index only changes what is read."""

import pickle
import shutil
import sqlite3
import subprocess

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.io.genotypes import vcf_index
from pyspacrt.io.genotypes.formats import open_genotypes
from pyspacrt.io.genotypes.source import VariantFilter

RNG, N, M = np.random.default_rng(2), 1501, 300
IDS = [f"s{k}" for k in range(N)]
FREQUENCIES = np.where(np.arange(M) % 5, np.geomspace(1e-3, 0.5, M), 0.995)
G = np.where(RNG.random((N, M)) < 0.002, np.nan, RNG.binomial(2, FREQUENCIES, (N, M)))
PLACES = [(str(1 + k // 200), 1 + 9000 * (k % 200)) for k in range(M)]
Y = pd.Series(RNG.binomial(1, 0.3, N), IDS)
NUMBERS = ["beta", "effect_allele_frequency", "p_value", "minor_allele_count", "n"]


def tool(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    subprocess.run([name, *map(str, arguments)], check=True, capture_output=True)


@pytest.fixture(scope="module")
def vcf(tmp_path_factory):
    calls = np.array(["0|0", "1|0", "1|1", "./."])[np.nan_to_num(G, nan=3).astype(int)]
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=9>", "##contig=<ID=2>", "##contig=<ID=1>"]
    lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="">')
    lines.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]))
    for k, (chromosome, position) in enumerate(PLACES):
        reference = "A" * (20_000 if k % 7 == 0 else 1)  # A long deletion reaches into later windows.
        lines.append("\t".join([chromosome, str(position), f"v{k}", reference, "G", ".", ".", ".", "GT", *calls[:, k]]))
    (path := tmp_path_factory.mktemp("indexes") / "all.vcf").write_text("\n".join(lines) + "\n")
    return path


def within(table, chromosome, low, high):
    chosen = (table["chromosome"] == chromosome) & table["base_pair_location"].between(low, high)
    return table[chosen].reset_index(drop=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("a.vcf.gz", "--tbi"), ("a.vcf.gz", "--csi"), ("a.bcf", "--csi")])
def test_an_indexed_vcf_is_read_in_windows(vcf, tmp_path, monkeypatch, name, kind):
    monkeypatch.setattr(vcf_index, "_BYTES_A_WINDOW", 2000)
    path, form = tmp_path / name, "-Ob" if name.endswith("bcf") else "-Oz"
    tool("bcftools", "view", form, "-o", path, vcf)
    expected = ps.run_gwas(path, Y, threads=2)
    pd.testing.assert_frame_equal(expected[NUMBERS], ps.run_gwas(G, Y, sample_ids=IDS)[NUMBERS])
    tool("bcftools", "index", kind, path)
    assert open_genotypes([path], VariantFilter()).block_count > 2, "a chromosome should be cut"
    pd.testing.assert_frame_equal(ps.run_gwas(path, Y, threads=2), expected)
    regions = ["chr2:70000-300000", "2:200000-400000"]
    pd.testing.assert_frame_equal(ps.run_gwas(path, Y, region=regions), within(expected, "2", 70_000, 400_000))
    tool("bcftools", "view", form, "-o", path, "-t", "1", vcf)
    with pytest.raises(ps.InputError, match="not an index of"):
        ps.run_gwas(path, Y)


def test_records_that_wait_for_a_worker_can_be_sent_to_another_process(vcf, tmp_path):
    tool("bcftools", "view", "-Ob", "-o", path := tmp_path / "a.bcf", vcf)
    block = pickle.loads(pickle.dumps(open_genotypes([path], VariantFilter()).block(0)))
    assert [variant.id for piece in block.pieces() for variant in piece.variants] == [f"v{k}" for k in range(M)]


def test_phased_and_rare_calls_in_a_pgen(vcf, tmp_path):
    tool("plink2", "--vcf", vcf, "--make-pgen", "--out", tmp_path / "a")
    pd.testing.assert_frame_equal(ps.run_gwas(tmp_path / "a", Y), ps.run_gwas(vcf, Y))


def write_bgen(path, probabilities, ploidy=2, phased=False, bits=8, **options):
    library = pytest.importorskip("bgen")
    with library.BgenWriter(str(path), N, samples=IDS, **options) as writer:
        for k, own in enumerate(probabilities):
            writer.add_variant(f"id{k}", f"v{k}", *PLACES[k], ["A", "G"], own, ploidy, phased, bits)
    with library.BgenReader(str(path)) as reader:
        return [record.probabilities for record in reader]


@pytest.mark.parametrize(
    ("bits", "options"),
    [
        (8, {"compression": "zlib"}),
        (16, {"compression": "zstd"}),
        (5, {"compression": None}),
        (23, {}),
        (16, {"layout": 1, "compression": "zlib"}),
    ],
)
def test_bgen_dosages_are_those_of_the_bgen_package(tmp_path, bits, options):
    chances = RNG.dirichlet([3, 1, 0.3], (4, N))
    chances[:, :9] = np.nan
    stored = write_bgen(tmp_path / "a.bgen", chances, bits=bits, **options)
    dosages = np.column_stack([own @ [0, 1, 2] / own.sum(axis=1) for own in stored])
    found = ps.run_gwas(tmp_path / "a.bgen", Y)
    pd.testing.assert_frame_equal(found[NUMBERS], ps.run_gwas(dosages, Y, sample_ids=IDS)[NUMBERS], rtol=1e-4)


@pytest.mark.parametrize("phased", [False, True])
def test_bgen_haploid_and_phased_samples(tmp_path, phased):
    ploidy, second = RNG.integers(1, 3, N).astype(np.uint8), RNG.integers(0, 256, (N, 2)) / 255
    first, other = second.T
    diploid = [1 - first, first, 1 - other, other] if phased else [1 - first, first, 0 * first]
    haploid = [1 - first, first, *[np.nan * first] * (len(diploid) - 2)]
    write_bgen(tmp_path / "a.bgen", [np.where(ploidy == 2, diploid, haploid).T], ploidy, phased)
    copies = first + other * (phased & (ploidy == 2))
    found = ps.run_gwas(tmp_path / "a.bgen", Y)
    assert found["effect_allele_frequency"][0] == pytest.approx(copies.sum() / ploidy.sum())
    assert found["z"][0] == pytest.approx(ps.run_gwas(copies * 2 / ploidy, Y, sample_ids=IDS)["z"][0])


def test_a_bgen_region_reads_only_what_its_index_points_to(tmp_path):
    chances = np.where(np.isnan(G.T[..., None]), np.nan, G.T[..., None] == np.arange(3))
    write_bgen(path := tmp_path / "a.bgen", chances)
    expected = ps.run_gwas(path, Y)
    pd.testing.assert_frame_equal(expected[NUMBERS], ps.run_gwas(G, Y, sample_ids=IDS)[NUMBERS])
    with sqlite3.connect(f"{path}.bgi") as index:
        (start,) = index.execute("SELECT file_start_position FROM Variant WHERE rsid = 'v3'").fetchone()
    with open(path, "r+b") as stream:
        stream.seek(start)
        stream.write(b"\xff" * 40)
    pd.testing.assert_frame_equal(ps.run_gwas(path, Y, region="2:9001-90001"), within(expected, "2", 9001, 90_001))
    with pytest.raises(ps.InputError, match="damaged"):
        ps.run_gwas(path, Y)
    path.write_bytes(path.read_bytes() + b"more")
    with pytest.raises(ps.InputError, match="not an index of"):
        ps.run_gwas(path, Y, region="2")


def test_the_1000_genomes_example_split_by_chromosome(shared, tmp_path):
    whole = shared / "data" / "1000genomes" / "1kg"
    options = {"trait": "Binary", "covariates": "MALE,PC1-PC4"}
    expected = ps.run_gwas(whole, whole.with_suffix(".pheno"), **options)
    files = []
    for number, chromosome in enumerate(expected["chromosome"].unique()):
        form, ending = [(["--make-pgen"], "pgen"), (["--export", "bcf"], "bcf"), (["--make-bed"], "bed")][number % 3]
        tool("plink2", "--pfile", whole, "--chr", chromosome, *form, "--out", tmp_path / chromosome)
        files.append(tmp_path / f"{chromosome}.{ending}")
    assert len(files) > 1
    pd.testing.assert_frame_equal(ps.run_gwas(files, whole.with_suffix(".pheno"), **options), expected, rtol=1e-7)


@pytest.mark.parametrize(("n", "count"), [(255, 70_000), (256, 300), (3000, 300), (65_536, 60), (70_000, 60)])
@pytest.mark.parametrize("is_phased", [False, True])
def test_lists_of_carriers_are_read_as_they_were_written(tmp_path, n, count, is_phased):
    import pgenlib

    rng = np.random.default_rng(n)
    chances = np.exp(rng.uniform(np.log(0.1 / n), np.log(0.3), (count, 1)))
    calls = np.where(rng.random((count, n)) < chances, rng.choice([1, 2, -9], (count, n)), 0).astype(np.int8)
    calls[1::7] = calls[: count - 1 : 7]  # stored as differences from the last
    calls[2::11] = np.where(calls[2::11] < 0, -9, 2 - calls[2::11])
    with pgenlib.PgenWriter(bytes(tmp_path / "a.pgen"), n, count, False, hardcall_phase_present=is_phased) as writer:
        writer.append_biallelic_batch(calls)
    (tmp_path / "a.psam").write_text("#IID\n" + "".join(f"s{k}\n" for k in range(n)))
    (tmp_path / "a.pvar").write_text("#CHROM POS ID REF ALT\n" + "".join(f"1 {k} v{k} A G\n" for k in range(count)))
    wanted = np.sort(rng.choice(count, 50, replace=False)) if count > 1000 else np.arange(count)
    source = open_genotypes([tmp_path / "a"], VariantFilter(positions=frozenset(wanted.tolist())))
    found = []
    for piece in (piece for number in range(source.block_count) for piece in source.block(number).pieces()):
        for k, base in enumerate(piece.genotypes.base):
            found.append(base + np.bincount(*piece.genotypes.carriers(k), n))
    np.testing.assert_array_equal(found, np.where(calls < 0, np.nan, calls)[wanted])
