"""The commands of jaxQTL and tensorQTL, on the files of `simulators.qtl_studies.write_study`."""

import shutil
from pathlib import Path
from typing import Any

import pandas as pd


def is_installed(peer: str) -> bool:
    return shutil.which(peer.lower()) is not None


def jaxqtl(folder: Path, expression: str = "counts.bed") -> list[Any]:
    """Its negative-binomial score test, with the saddlepoint and ACAT."""
    inputs = ["--bfile", folder / "donors", "--pheno", folder / expression, "--covar", folder / "covariates.tsv"]
    test = ["--model", "nb", "--test", "score", "--spa", "--acat", "--set-offset-from-libsize", "--window", 1_000_000]
    return ["jaxqtl", "cis", *inputs, *test, "--out", folder / "jaxqtl"]


def jaxqtl_p_values(folder: Path) -> pd.Series:
    return pd.read_parquet(folder / "jaxqtl.cis.score.spa.acat.parquet.gz").set_index("phenotype_id")["pvalue_adj"]


def tensorqtl(folder: Path, expression: str = "normal.bed") -> list[Any]:
    """With 1,000 permutations, a tenth of its default."""
    inputs = [folder / "donors", folder / expression, "tensorqtl", "--covariates", folder / "by_column.tsv"]
    return ["tensorqtl", *inputs, "--mode", "cis", "--permutations", 1000, "--seed", 1, "--output_dir", folder]


def tensorqtl_p_values(folder: Path) -> pd.Series:
    return pd.read_csv(folder / "tensorqtl.cis_qtl.txt.gz", sep="\t", index_col=0)["pval_beta"]
