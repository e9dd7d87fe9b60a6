import warnings

import pytest

from tests.support.list_files import IDS, scan, vcf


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


def test_comments_and_unnamed_variants_in_a_list(tmp_path):
    genotypes = vcf(tmp_path, ("a", ".", ".", "d"))
    (tmp_path / "list").write_text("# d is kept\na\n")
    assert list(scan(genotypes, exclude=tmp_path / "list")["base_pair_location"]) == [2, 3, 4]
    (tmp_path / "list").write_text("#CHROM\tPOS\tID\tREF\tALT\n1\t2\t.\tA\tC\n")
    assert list(scan(genotypes, exclude=tmp_path / "list")["base_pair_location"]) == [1, 3, 4]
    with pytest.warns(UserWarning, match="names no variant"):
        assert len(scan(genotypes, exclude=["a", "."])) == 3
