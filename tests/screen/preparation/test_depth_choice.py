from types import SimpleNamespace

import numpy as np

from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.preparation.depth_choice import CountsRead, choose_depth
from pyspacrt.screen.preparation.survey import Survey


def is_panel(names):
    """Whether these tested features are, where 50 others give the depth."""
    store = MatrixGenes(np.ones((10, len(names) + 50), int))
    umis = np.full(10, float(len(names)))
    experiment = SimpleNamespace(depth_features=SimpleNamespace(is_wide=True, names=np.arange(50)))
    opened = SimpleNamespace(options=SimpleNamespace(max_gene_share=None), experiment=experiment)
    counts = CountsRead(store, umis, None, np.full(10, 50.0))
    return choose_depth(opened, counts, Survey(store, np.array(names), umis), None).panel is not None


def test_few_features_or_any_with_an_isotype_are_a_panel():
    names = [f"CD{k}" for k in range(30)]
    assert is_panel(names[1:]) and not is_panel(names) and is_panel([*names, "Mouse IgG1"])
