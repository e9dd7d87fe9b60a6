"""Lists of variants and of relatives, and the parts of a VCF or BGEN that decide what a variant is."""

import warnings

import numpy as np
import pandas as pd
import pytest
from bgen import BgenWriter
from scipy import sparse

import pyspacrt as ps
from pyspacrt.io.annotations.masks import read_masks
from pyspacrt.io.people.kinship import read_pair_tables
from pyspacrt.io.people.sample_ids import SampleIndex

N, RNG = 200, np.random.default_rng(0)
IDS = [f"p{k}" for k in range(N)]
G = RNG.binomial(2, 0.3, (N, 4))
CALLS = np.array(["0/0", "0/1", "1/1"])[G]
Y = pd.Series(RNG.normal(size=N), IDS, name="y")


def vcf(folder, names=("a", "b", "c", "d"), calls=CALLS, chromosome="1", filters="...."):
    head = ["##fileformat=VCFv4.3", f"##contig=<ID={chromosome}>", '##FILTER=<ID=low,Description="l">']
    head.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="g">')
    head.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *IDS]))
    rows = [
        [chromosome, str(k + 1), name, "A", "C", ".", filters[k], ".", "GT", *calls[:, k]]
        for k, name in enumerate(names)
    ]
    (folder / "g.vcf").write_text("\n".join([*head, *map("\t".join, rows), ""]))
    return folder / "g.vcf"


def scan(genotypes, **options):
    return ps.run_gwas(genotypes, Y, family="gaussian", threads=1, **options)


@pytest.mark.parametrize(
    ("names", "text"),
    [
        (("1:1[b37]A,C", "1:2[b37]A,C", "C", "d"), "1:1[b37]A,C\n1:2[b37]A,C\n"),
        (("a", "b", "c", "d"), "a,b\n"),
        (("a", "b", "c", "d"), '"a", "b"'),
        (("a;x", "y;b", "c", "d"), "a\nb\n"),
    ],
)
def test_commas_and_semicolons_in_a_list(tmp_path, names, text):
    (tmp_path / "list").write_text(text)
    with warnings.catch_warnings(action="error"):
        assert list(scan(vcf(tmp_path, names), exclude=tmp_path / "list")["id"]) == list(names[2:])
        assert list(scan(vcf(tmp_path, names), variants=tmp_path / "list")["id"]) == list(names[:2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exclude": ["x"]}, "0 of the 1 variants to exclude"),
        ({"exclude": ["a", "x", "y"]}, "1 of the 3 variants to exclude"),
        ({"keep": [*IDS[:50], *map(str, range(99))]}, "Only 50 of the 149 IDs"),
        ({"remove": [IDS[0], "x", "y"]}, "Only 1 of the 3 IDs"),
        ({"region": ["1:1-2", "1:50-60", "2"]}, "regions '1:50-60'.*'2'"),
    ],
)
def test_a_list_that_matches_little(tmp_path, options, words):
    with pytest.warns(UserWarning, match=words):
        scan(vcf(tmp_path), **options)


def test_the_filter_of_a_vcf(tmp_path):
    file = vcf(tmp_path, filters=["PASS", "low", ".", "low"])
    with pytest.warns(UserWarning, match="fail its FILTER"):
        every = scan(file)
    pd.testing.assert_series_equal(scan(file, pass_only=True)["p_value"], every["p_value"][::2], check_index=False)
    sets = ps.run_set_tests(file, Y, family="gaussian", sets={"s": list("ac")}, max_maf=0.5, pass_only=True)
    assert set(sets["n_variants"]) == {2}
    with pytest.raises(ps.InputError, match="pass_only"):
        scan(G, sample_ids=IDS, pass_only=True)


def test_half_called_males_are_haploid_and_other_half_calls_are_missing(tmp_path):
    haploid, halves, few = CALLS.copy(), CALLS.copy(), CALLS.copy()
    haploid[:90], halves[:90], few[:3] = (G[:90] > 0) * 1, np.where(G[:90] > 0, "1/.", "0/."), "./1"
    with pytest.warns(UserWarning, match="read as haploid"):
        found = scan(vcf(tmp_path, calls=halves, chromosome="chrX"))
    pd.testing.assert_frame_equal(found, scan(vcf(tmp_path, calls=haploid, chromosome="chrX")))
    for calls, chromosome, n in ((few, "X", N - 3), (halves, "1", N - 90)):
        with pytest.warns(UserWarning, match="half calls.*count as missing"):
            assert set(scan(vcf(tmp_path, calls=calls, chromosome=chromosome))["n"]) == {n}


def test_a_bgen_answers_to_both_of_its_ids(tmp_path):
    with BgenWriter(tmp_path / "g.bgen", N, samples=IDS) as writer:
        for k, rsid in enumerate(["rs1", ".", "rs3", "rs4"]):
            writer.add_variant(f"v{k + 1}", rsid, "1", k + 1, ["A", "C"], np.eye(3)[G[:, k]])
    assert list(scan(tmp_path / "g.bgen", variants=["v1", "v2", "rs3"])["id"]) == ["rs1", "v2", "rs3"]
    sets = ps.run_set_tests(tmp_path / "g.bgen", Y, family="gaussian", sets={"s": ["v1", "rs1", "rs3"]}, max_maf=0.5)
    assert set(sets["n_variants"]) == {2}


def test_masks_whose_annotations_hold_marks():
    known = {"missense(5/5)", "a/b", "5'+UTR", "x(1,2)"}
    found = read_masks("lof+missense(5/5),a/b,lof+5'+UTR,x(1,2)", known)
    assert list(found.values()) == [{"lof", "missense(5/5)"}, {"a/b"}, {"lof", "5'+UTR"}, {"x(1,2)"}]
    with pytest.raises(ps.InputError, match="does not exist"):
        read_masks("folder/masks.txt", known)


@pytest.mark.parametrize("form", ["rows", "file", "cell"])
def test_a_variant_with_several_annotations_counts_once_in_each_mask(form):
    rows = pd.DataFrame({"set": "s", "id": list("00012"), "annotation": ["lof", "splice", "lof", "splice", "other"]})
    given = {
        "rows": {"sets": rows},
        "file": {"sets": {"s": list("012")}, "annotations": rows},
        "cell": {"sets": rows[2:].assign(annotation=["splice&lof", "splice", "other"])},
    }
    found = ps.run_set_tests(
        G, Y.to_numpy(), family="gaussian", masks="lof,splice,lof+splice", max_maf=0.5, **given[form]
    )
    assert found.groupby("mask", observed=True)["n_variants"].max().to_dict() == {
        "lof": 1,
        "splice": 2,
        "lof+splice": 2,
    }


KING = {
    ".kin": "FID ID1 ID2 N_SNP Z0 Phi HetHet IBS0 Kinship Error\nF p0 p1 9000 0.25 0.25 0.2 0.01 0.26 0\n",
    ".kin0": "FID1 ID1 FID2 ID2 N_SNP HetHet IBS0 Kinship\nF p0 G p2 9000 0.1 0.06 0.125\n",
    ".seg": "FID1 ID1 FID2 ID2 IBD1Seg IBD2Seg PropIBD InfType\nF p0 F p1 0.5 0.27 0.52 FS\nF p0 G p2 0.5 0 0.25 2nd\n",
}


@pytest.mark.parametrize("ending", KING)
def test_each_of_kings_files_gives_all_the_pairs(tmp_path, ending):
    for own, text in KING.items():
        (tmp_path / f"king{own}").write_text(text.replace(" ", "\t"))
    found = read_pair_tables(tmp_path / f"king{ending}", SampleIndex(IDS[:3])).matrix.toarray()
    np.testing.assert_allclose(found, [[1, 0.52, 0.25], [0.52, 1, 0], [0.25, 0, 1]])


def test_a_lone_kin0_is_enough_only_without_families(tmp_path):
    (file := tmp_path / "king.kin0").write_text(KING[".kin0"])
    with pytest.warns(UserWarning, match="no .kin beside it"):
        read_pair_tables(file, SampleIndex(IDS[:3], list("FFG")))
    with warnings.catch_warnings(action="error"):
        read_pair_tables(file, SampleIndex(IDS[:3], list("FHG")))
        file.write_text("#FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP\nF p0 G p2 9000 0.1 0.06 0.125\n")
        assert read_pair_tables(file, SampleIndex(IDS[:3], list("FFG"))).matrix[0, 2] == 0.25
    file.write_text(KING[".kin0"].replace("0.125", "1"))
    with pytest.raises(ps.InputError, match="halve them"):
        read_pair_tables(file, SampleIndex(IDS[:3]))


def test_kinships_given_as_a_grm():
    grm = sparse.block_diag([[[1, 0.5], [0.5, 1]]] * (N // 2)).tocsc()
    options = {"sample_ids": IDS, "method": "spagrm"}
    with pytest.warns(UserWarning, match="holds kinships"):
        pd.testing.assert_frame_equal(scan(G, grm=grm / 2, **options), scan(G, grm=grm, **options))
    with pytest.warns(UserWarning, match="off the diagonal are kinships"):
        scan(G, grm=(grm + sparse.eye_array(N)) / 2, **options)


def test_comments_and_unnamed_variants_in_a_list(tmp_path):
    genotypes = vcf(tmp_path, ("a", ".", ".", "d"))
    (tmp_path / "list").write_text("# d is kept\na\n")
    assert list(scan(genotypes, exclude=tmp_path / "list")["base_pair_location"]) == [2, 3, 4]
    (tmp_path / "list").write_text("#CHROM\tPOS\tID\tREF\tALT\n1\t2\t.\tA\tC\n")
    assert list(scan(genotypes, exclude=tmp_path / "list")["base_pair_location"]) == [1, 3, 4]
    with pytest.warns(UserWarning, match="names no variant"):
        assert len(scan(genotypes, exclude=["a", "."])) == 3


def test_a_lone_kin_and_a_kinship_that_plink2_could_not_estimate(tmp_path):
    (tmp_path / "k.kin").write_text("FID\tID1\tID2\tN_SNP\tKinship\nf\tp0\tp1\t9\t0.25\n")
    with pytest.warns(UserWarning, match="no .kin0 beside it"):
        read_pair_tables(tmp_path / "k.kin", SampleIndex(IDS))
    (tmp_path / "p.kin0").write_text("#IID1\tIID2\tNSNP\tKINSHIP\np0\tp1\t9\t0.25\np0\tp2\t0\tnan\n")
    assert read_pair_tables(tmp_path / "p.kin0", SampleIndex(IDS)).matrix.sum() == N + 1
