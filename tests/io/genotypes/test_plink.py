from tests.support.cohort_files import assert_same, run, tool


def test_plinks_other_forms(vcf, tmp_path):
    forms = {"mixed": ["--make-bpgen"], "packed": ["--make-pgen", "vzs"], "five": ["--make-bed"]}
    for name, options in forms.items():
        tool("plink2", "--vcf", vcf, *options, "--out", tmp_path / name)
    bim, psam = tmp_path / "five.bim", tmp_path / "packed.psam"
    bim.write_text(bim.read_text().replace("\t0\t", "\t"))
    psam.write_text("# second release\n" + psam.read_text())
    for name in forms:
        assert_same(run(tmp_path / name), run(vcf))
