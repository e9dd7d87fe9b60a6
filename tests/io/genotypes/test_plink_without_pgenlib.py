import os
import sys

import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.slow
def test_without_pgenlib_only_pgen_is_refused(tmp_path, monkeypatch):
    from pyspacrt.cli import exercises

    monkeypatch.chdir(tmp_path)
    calls, people = exercises._cohort()
    names = exercises.write_each_format(calls, people["IID"].tolist())
    found = [ps.run_gwas(name, people, trait="case", threads=1)["p_value"] for name in names]
    assert len(names) == 6 and all(np.allclose(other, found[0], rtol=1e-6) for other in found)
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    assert len(ps.run_gwas("a.bed", people, trait="case")) == 300
    os.utime("b.pgen", (0, 0))
    with pytest.raises(ImportError, match=r"plink2 --make-bed.*pyspacrt\[pgen\]"):
        ps.run_gwas("b.pgen", people, trait="case")
