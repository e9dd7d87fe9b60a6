import pandas as pd

import pyspacrt as ps


def test_each_copy_of_a_gene_keeps_its_own_start(tmp_path):
    spans = [("chr6_alt", 2_500_000), ("chr6", 31_002_000), ("chr6", 31_000_000), ("chr6", 9_000_000), ("chrX", 5)]
    line = '{0}\ts\ttranscript\t{1}\t{2}\t.\t+\t.\tgene_id "G";\n'
    (tmp_path / "a.gtf").write_text("".join(line.format(name, start, start + 9000) for name, start in spans))
    places = {"chr": "chr6", "start": [30_995_000, 9_000_700], "end": [30_995_000, 9_000_700]}
    pairs = ps.cis_pairs(pd.DataFrame({"grna_id": ["a", "b"], "grna_target": ["e", "f"]} | places), tmp_path / "a.gtf")
    assert pairs.values.tolist() == [["G", "e", 5000], ["G", "f", 700]]
