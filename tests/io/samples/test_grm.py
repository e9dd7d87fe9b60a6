import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, special

import pyspacrt as ps
from pyspacrt.io.samples.grm import read_grm
from tests.support.method_cohorts import EFFECT, FAMILY, RNG, N


def test_both_grm_formats_and_what_is_refused(tmp_path):
    ids = [f"p{k}" for k in range(N)]
    kinship = sparse.csc_array(0.5 * np.eye(N) + 0.5 * (FAMILY[:, None] == FAMILY))
    lower = sparse.tril(kinship)
    np.savetxt(tmp_path / "k.grm.sp", np.c_[lower.row, lower.col, lower.data], "%g")
    (tmp_path / "k.grm.id").write_text("".join(f"0\t{name}\n" for name in ids))
    io.mmwrite(tmp_path / "k.mtx", kinship, symmetry="symmetric")
    (tmp_path / "k.mtx.sampleIDs.txt").write_text("\n".join(ids))
    for name in ("k", "k.mtx"):
        assert read_grm(tmp_path / name).samples == ids and abs(read_grm(tmp_path / name).matrix - kinship).max() == 0
    g, y = RNG.binomial(2, 0.2, (N, 3)), pd.Series(RNG.binomial(1, special.expit(3 * EFFECT)), ids)
    shuffled = RNG.permutation(N)
    from_file = ps.run_gwas(g[shuffled], y, sample_ids=y.index[shuffled], method="saige", grm=tmp_path / "k")
    pd.testing.assert_frame_equal(from_file, ps.run_gwas(g, y, sample_ids=ids, method="saige", grm=kinship), rtol=1e-4)
    with pytest.raises(ps.InputError, match="not positive semi-definite"):
        ps.run_gwas(g, y, sample_ids=ids, method="saige", grm=kinship - 0.6 * sparse.eye_array(N))
    with pytest.raises(ps.InputError, match="No sample ID.*GRM"):
        ps.run_gwas(g, y.to_numpy(), method="saige", grm=tmp_path / "k")
