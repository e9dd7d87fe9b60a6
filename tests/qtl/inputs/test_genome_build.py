import pytest

from pyspacrt.qtl.inputs.genome_build import from_header, from_positions, from_variant_id


@pytest.mark.parametrize(
    ("header", "build"),
    [
        ("##contig=<ID=chr21,length=46709983>\n##reference=hg19.fa", "GRCh38"),
        ("##reference=ftp://ftp/hs37d5.fa.gz", "GRCh37"),
        ("#!genome-build GRCh38.p14", "GRCh38"),
        ("##description: annotation of the human genome (GRCh38), version 44, mapped to GRCh37", "GRCh37"),
        ("##contig=<ID=1,length=195471971>\n##bcftools_command=view GRCh38.vcf", None),
    ],
)
def test_a_header_names_its_build(header, build, tmp_path):
    (file := tmp_path / "file").write_text(f"##fileformat=VCFv4.2\n{header}\n")
    assert (from_header(file) or [None])[0] == build


def test_positions_and_ids_show_a_build_only_where_they_rule_out_the_other():
    assert from_positions({"17": 83e6, "1": 1e6}).build == "GRCh38"
    assert from_positions({"9": 141e6}).build == from_variant_id("1_500_A_G_b37").build == "GRCh37"
    assert from_positions({"9": 141e6, "17": 95e6}) is from_positions({"1": 1e6}) is from_variant_id("rab37") is None
