import numpy as np
import pytest

import pyspacrt as ps
from tests.support.cohort_files import CHROMOSOMES, PEOPLE, tool


def test_saiges_model_for_one_chromosome(vcf, tmp_path):
    script = f"""people <- read.csv("{vcf.with_name("people.csv")}"); mu <- rep(mean(people$y), nrow(people))
    modglmm <- list(traitType = "binary", sampleID = people$IID, y = people$y, X = matrix(1, nrow(people), 1),
                    LOCOResult = list(list(NULL), list(isLOCO = TRUE, fitted.values = mu)))
    save(modglmm, file = "{tmp_path}/second.rda")
    modglmm$fitted.values <- mu
    save(modglmm, file = "{tmp_path}/whole.rda")"""
    (tmp_path / "write.R").write_text(script)
    tool("Rscript", tmp_path / "write.R")
    expected = ps.run_gwas(vcf, PEOPLE["y"])["z"]
    with pytest.warns(UserWarning, match="fits only for chromosomes '2'"):
        table = ps.run_gwas(vcf, method="saige", null_model=tmp_path / "second.rda", variance_ratio=1)
    assert np.allclose(table["z"], expected.where(CHROMOSOMES == "2"), equal_nan=True)
    with pytest.warns(UserWarning, match="no LOCO fit for chromosome 1"):
        table = ps.run_gwas(vcf, method="saige", null_model=tmp_path / "whole.rda", variance_ratio=1)
    assert np.allclose(table["z"], expected)
