import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.io.annotations.masks import read_masks
from tests.support.list_files import G, Y


def test_masks_whose_annotations_hold_marks():
    known = {"missense(5/5)", "a/b", "5'+UTR", "x(1,2)"}
    found = read_masks("lof+missense(5/5),a/b,lof+5'+UTR,x(1,2)", known)
    assert list(found.values()) == [{"lof", "missense(5/5)"}, {"a/b"}, {"lof", "5'+UTR"}, {"x(1,2)"}]
    with pytest.raises(ps.InputError, match="does not exist"):
        read_masks("folder/masks.txt", known)


@pytest.mark.parametrize("form", ["rows", "file", "cell"])
def test_a_variant_with_several_annotations_counts_once_in_each_mask(form):
    rows = pd.DataFrame({"set": "s", "id": list("00012"), "annotation": ["lof", "splice", "lof", "splice", "other"]})
    given = {
        "rows": {"sets": rows},
        "file": {"sets": {"s": list("012")}, "annotations": rows},
        "cell": {"sets": rows[2:].assign(annotation=["splice&lof", "splice", "other"])},
    }
    found = ps.run_set_tests(
        G, Y.to_numpy(), family="gaussian", masks="lof,splice,lof+splice", max_maf=0.5, **given[form]
    )
    assert found.groupby("mask", observed=True)["n_variants"].max().to_dict() == {
        "lof": 1,
        "splice": 2,
        "lof+splice": 2,
    }
