import numpy as np
import pandas as pd

from pyspacrt.meta.alleles import ALIGNMENTS, MIXED_STRANDS, SAME_STRAND, aligned


def align(*rows, second_strand=SAME_STRAND):
    """Rows at one site, in two studies."""
    table = pd.DataFrame(rows, columns=["study", "effect_allele", "other_allele", "effect_allele_frequency", "id"])
    return aligned(table.assign(key=1, trait="y"), np.array([SAME_STRAND, second_strand]))


def test_a_swapped_indel_is_combined_only_if_frequencies_are_known():
    first = (0, "AT", "A", 0.1, ".")
    assert align(first, (1, "A", "AT", 0.9, ".")).variant.tolist() == [0, 0]
    found = align(first, (1, "A", "AT", np.nan, "."))
    assert found.variant.tolist() == [0, 1] and ALIGNMENTS[found.alignment[1]] == "ambiguous"


def test_ids_tell_an_insertion_from_a_deletion():
    insertion = (0, "AT", "A", 0.5, "1:100:A:AT")
    assert align(insertion, (1, "A", "AT", 0.5, "1:100:AT:A")).variant.tolist() == [0, 1]
    assert align(insertion, (1, "A", "AT", 0.5, "1:100:A:AT")).variant.tolist() == [0, 0]


def test_a_study_with_both_orders_of_alleles_is_matched_in_order():
    found = align((0, "AT", "A", 0.1, "."), (0, "A", "AT", 0.2, "."), (1, "A", "AT", 0.2, "."))
    assert found.variant.tolist() == [0, 1, 1] and not found.is_swapped.any()


def test_under_mixed_strands_a_palindrome_needs_a_telling_frequency():
    for frequency, variants in ((0.1, [0, 0]), (0.45, [0, 1])):
        rows = [(study, "A", "T", frequency, ".") for study in (0, 1)]
        assert align(*rows, second_strand=MIXED_STRANDS).variant.tolist() == variants
        assert align(*rows).variant.tolist() == [0, 0]
