import numpy as np
import pandas as pd

from tests.support.cohort_files import CALLS, IDS, PEOPLE, G, M, N, run, tool, write_vcf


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
