"""A small cohort as a VCF, for lists of its variants."""

import numpy as np
import pandas as pd

import pyspacrt as ps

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
