import anndata
import mudata
import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.guide_screens import QUICK, counts_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_set_of_unchanged_genes_does_not_add_up_the_error_of_depth():
    rng, target = np.random.default_rng(4), np.r_[np.zeros(1000, int), np.repeat(np.arange(1, 7), 200)]
    effects = np.zeros((7, 600))
    effects[1:, :180] = rng.normal(-0.2, 0.1, (6, 180))
    sets = {f"idle{k}": [f"G{j}" for j in range(180 + 140 * k, 320 + 140 * k)] for k in range(3)}
    sets["moved"] = [f"G{j}" for j in range(60)]
    cells = pd.DataFrame({"target": ["NT" if k == 0 else f"T{k}" for k in target]})
    found = ps.analyze_screen(
        counts_of(effects[target], rng, 0), cells=cells, perturbation="target", gene_sets=sets, **QUICK
    ).gene_sets
    is_moved = found["response_id"] == "moved"
    assert found["p_value"][~is_moved].min() > 0.05 and (found["cell_p_value"][~is_moved] < 0.01).mean() > 0.3
    assert (found["p_value"][is_moved] < 0.01).all()


@pytest.mark.parametrize(("antibodies", "isotypes"), [(4, 2), (12, 0), (40, 3), (4, 0)])
@pytest.mark.parametrize("shrinks_all", [False, True], ids=["RNA alone falls", "the whole cell shrinks"])
def test_a_fall_in_rna_makes_no_hit_of_a_protein(antibodies, isotypes, shrinks_all):
    rng, is_treated = np.random.default_rng(5), np.arange(2000) < 400
    size, fall = rng.normal(0, 0.3, (2000, 1)), np.log(0.75) * is_treated[:, None]
    proteins = np.zeros((2000, antibodies + isotypes))
    proteins[is_treated, 0] = np.log(0.2)
    names = [f"CD{k}" for k in range(antibodies)] + [f"Mouse IgG{k}" for k in range(isotypes)]
    panel = rng.poisson(np.exp(3 + proteins + size + fall * shrinks_all) * rng.gamma(10, 0.1, proteins.shape))
    rna = rng.poisson(np.exp(rng.normal(0.5, 1, 200) + size + fall))
    data = mudata.MuData({"rna": anndata.AnnData(rna), "prot": anndata.AnnData(panel, var=pd.DataFrame(index=names))})
    data.obs["target"] = np.where(is_treated, "A", "NT")
    found = ps.analyze_screen(data, modality="prot", perturbation="target", **QUICK).results
    assert found["p_value"][1:].min() > 1e-3 and found["p_value"][0] < (1e-30 if antibodies + isotypes > 4 else 1e-4)
