import gzip
import hashlib

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.cohort_files import (
    CALLS,
    PEOPLE,
    G,
    M,
    assert_same,
    run,
    stored,
    tool,
    write_vcf,
)


def test_an_empty_list_or_covariate_is_named(vcf):
    with pytest.raises(ps.InputError, match="list to keep is empty"):
        run(vcf, keep=[])
    with pytest.warns(UserWarning, match="Nobody was removed. The list to remove is empty"):
        pd.testing.assert_frame_equal(run(vcf, remove=[]), run(vcf))
    with pytest.raises(ps.InputError, match="no values: 'PC2'"):
        ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1"]].assign(PC2=np.nan))


def test_conditioning_is_adjusting_for_the_lead(vcf):
    assert np.isnan(G[:, -1]).any()
    expected = ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1"]].assign(lead=G[:, -1]), region="1")
    assert_same(run(vcf, condition=f"rs{M - 1}", region="1"), expected)
    with pytest.raises(ps.InputError, match="lack 'rs99'"):
        run(vcf, condition=["rs1", "rs99"])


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


def test_python_takes_the_commands_files_and_resumes(cli, vcf, tmp_path):
    PEOPLE.to_csv(people := tmp_path / "people.csv")
    expected = ps.run_gwas(vcf, PEOPLE.reset_index(names="eid"), "PC1-PC2", trait="y", id_column="eid")
    assert_same(ps.run_gwas(vcf, people, "PC1-PC2", trait="y"), expected)
    for shard in ("1/2", "2/2"):
        assert ps.run_gwas(vcf, PEOPLE["y"], PEOPLE[["PC1", "PC2"]], out=tmp_path / "out", shard=shard).empty
    cli("merge", tmp_path / "out")
    assert_same(stored(tmp_path / "out"), expected)
