import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from tests.support.real_cohorts import tool
from validation.simulators.genotypes import polygenic, siblings


def test_the_linear_mixed_model_against_gemma(tmp_path):
    rng = np.random.default_rng(2)
    genotypes, (background, grm) = siblings(rng, "common", 60, 600, 6), polygenic(rng, 600, 6)
    z = rng.normal(size=600)
    y = z + 1.2 * background + rng.normal(size=600) + 0.6 * genotypes[:, 0]
    options = {"method": "saige", "family": "gaussian", "grm": grm}
    default, published = (ps.run_gwas(genotypes, y, z, published=choice, **options) for choice in (False, True))
    assert np.allclose(default["z"], published["z"], atol=0.2)
    (tmp_path / "g").write_text("".join(f"v{k},G,A,{','.join(map(str, row))}\n" for k, row in enumerate(genotypes.T)))
    for name, values in (("y", y), ("c", np.c_[np.ones(600), z]), ("k", grm.toarray())):
        np.savetxt(tmp_path / name, values)
    tool(tmp_path, "gemma", "-g", "g", "-p", "y", "-c", "c", "-k", "k", "-lmm", 4, "-o", "out")
    theirs = pd.read_csv(tmp_path / "output" / "out.assoc.txt", sep="\t")
    log = (tmp_path / "output" / "out.log.txt").read_text()
    for ours, name in (("variance component", "vg"), ("residual variance", "ve")):
        value = float(log.partition(f"## {name} estimate in the null model =")[2].split()[0])
        assert f"{ours} {value:.4g}" in published.attrs["notes"][0]
    # GEMMA fits the variances again beside each variant, and its score test takes them by maximum likelihood.
    assert ((published["beta"] - theirs["beta"]).abs() / theirs["se"]).max() < 0.1
    assert np.allclose(published["z"].abs(), stats.t.isf(theirs["p_score"] / 2, 597), rtol=0.02, atol=0.01)
