import anndata
import mudata
import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def panel():
    """A lowers the first of four proteins to a tenth, and a tenth of the genes by half."""
    rng = np.random.default_rng(8)
    labels = rng.choice(["NT", "A"], 3000)
    rna = screen(labels, np.where((labels == "A")[:, None] & (np.arange(len(GENES)) < 6), 0.5, 1))
    means = np.outer(rna.X[:, 6:].mean(axis=1), [40, 10, 10, 5, 2, 2])
    means[labels == "A", 0] *= 0.1
    var = pd.DataFrame(index=["PDL1", "CD86", "CD366", "PDL2", "Mouse IgG1", "IgG2a_isotype"])
    return rna, anndata.AnnData(rng.poisson(means), rna.obs.copy(), var)


def only_the_first_changes(study):
    results = study.results[:4]
    assert results["fold_change"].to_numpy() == pytest.approx([0.1, 1, 1, 1], abs=0.03)
    assert results["p_value"][0] < 1e-100 and results["p_value"][1:].min() > 0.003


def test_a_small_panel_takes_its_depth_from_the_rna(panel, tmp_path):
    rna, proteins = panel
    both = mudata.MuData({"rna": rna[::-1].copy(), "prot": proteins[:, :4].copy()})
    both.write(tmp_path / "both.h5mu")
    for source in (both, tmp_path / "both.h5mu"):
        only_the_first_changes(study := analyse(source, modality="prot"))
        assert "Depth: taken from the RNA" in study.summary()
    assert analyse(both, modality="prot", as_in="0.2.0").results["p_value"].max() < 1e-20
    only_the_first_changes(analyse(proteins[:, :4].copy(), depth_counts=rna))
    with pytest.warns(UserWarning, match="'PDL1'.* among them are tested too"):
        analyse(proteins, depth_counts=proteins)


def test_antibodies_among_the_genes_can_be_tested(panel):
    typed = anndata.concat([panel[0], panel[1][:, :4]], axis=1, merge="same")
    typed.var["feature_types"] = ["Gene Expression"] * len(GENES) + ["Antibody Capture"] * 4
    only_the_first_changes(analyse(typed, modality="prot"))
    assert len(analyse(typed).results) == len(GENES)


def test_without_rna_a_panel_uses_its_isotypes_or_is_refused(panel):
    only_the_first_changes(study := analyse(mudata.MuData({"adt": panel[1]}), modality="adt"))
    assert "isotype controls 'Mouse IgG1', 'IgG2a_isotype'" in study.summary()
    with pytest.raises(ps.InputError, match="only 4 proteins.*--depth-counts"):
        analyse(mudata.MuData({"prot": panel[1][:, :4].copy()}), modality="prot")
