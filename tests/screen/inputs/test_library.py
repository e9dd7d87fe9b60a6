import pandas as pd
import pytest

from pyspacrt.io.counts.matrix import GUIDE
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.library import ControlLabels, is_usual_control, read_guides


def test_the_feature_reference_goes_by_its_gene_ids():
    ids = ["Non-Targeting", "Non-Targeting", "E1", "E2", "E3", "E4", "Ignore", "None", ""]
    names = ["Luciferase", "", "ONE", "", "TWIN", "TWIN", "x", "None", ""]
    table = pd.DataFrame(
        {"id": list("abcdefghi"), "feature_type": GUIDE, "target_gene_id": ids, "target_gene_name": names}
    )
    guides = read_guides(table, Columns(), ControlLabels(), False)
    assert list(guides.is_control) == [True, True] + [False] * 7
    assert list(guides.links["target"][2:]) == ["ONE", "E2", "E3", "E4", "g", "h", "i"]


def test_which_labels_are_controls():
    usual = ["NonTargetingControlGuideForHuman", "NonTargetingControlGuideForMouse_0001", "sgNT-3", "scrambled_2"]
    assert all(map(is_usual_control, usual))
    assert ControlLabels().among(["SCRG1", "Scrg1", "GENE_non-targeting"], "") == []
    measured = ControlLabels(genes=frozenset(["Neg1"]))
    assert measured.among(["Neg1", "non-targeting"], "") == ["non-targeting"]
    with pytest.warns(UserWarning, match="a gene has that name"):
        assert measured.among(["Neg1", "A"], "") == ["Neg1"]


@pytest.mark.slow
@pytest.mark.parametrize("package", ["org.Hs.eg.db", "org.Mm.eg.db"])
def test_no_symbol_of_a_genome_is_taken_for_a_control(r, package):
    symbols = list(r(f"AnnotationDbi::keys({package}::{package}, 'SYMBOL')", [package]))
    assert len(symbols) > 50_000
    # Most mouse symbols are the human ones with one capital.
    labels = [*symbols, *map(str.capitalize, symbols), "non-targeting"]
    assert ControlLabels().among(labels, "") == ["non-targeting"]


def test_a_gene_that_reads_as_a_scrambled_control():
    assert not any(map(is_usual_control, ("SCRG1", "scrg1", "sgSCRG1", "SCRG1_2")))
    assert all(map(is_usual_control, ("scr_g1", "SCR_1", "scrg10")))
