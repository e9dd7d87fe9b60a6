"""The last step of a block of a GWAS: several traits' results for its variants become the rows of one table."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.io.variant_names import Variant
from pyspacrt.scan.outcomes import Outcomes


class Rows(NamedTuple):
    """Results as arrays with an entry for each test: variant by variant, and within a variant trait by trait."""

    variant: np.ndarray
    """The variant's place in the block."""
    trait: np.ndarray
    """The trait's place in its panel."""
    values: dict[str, np.ndarray]
    """By the names of `VariantTable.arrays`."""

    @classmethod
    def of(cls, tables: Sequence[VariantTable], first_variant: int) -> "Rows":
        """Interleave a table for each trait. All have the same variants, which start at this place in the block."""
        by_trait = [table.arrays() for table in tables]
        values = {}
        for name in by_trait[0]:
            traits_by_variants = np.array([arrays[name] for arrays in by_trait])
            values[name] = traits_by_variants.T.ravel()
        row_numbers = np.arange(values["beta"].size, dtype=np.int32)
        variant, trait = np.divmod(row_numbers, len(tables))
        return cls(first_variant + variant, trait, values)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """The rows of these parts, one after another."""
        if not parts:  # A block may have no chosen variant.
            parts = [cls.of([VariantTable(0)], 0)]
        values = {}
        for name in parts[0].values:
            values[name] = np.concatenate([part.values[name] for part in parts])
        variant = np.concatenate([part.variant for part in parts])
        trait = np.concatenate([part.trait for part in parts])
        return cls(variant, trait, values)

    def take(self, chosen: np.ndarray) -> "Rows":
        values = {name: column[chosen] for name, column in self.values.items()}
        return Rows(self.variant[chosen], self.trait[chosen], values)


class VariantColumns:
    """The fields of variants, as columns of a table. A variant's are read once, and only if it has a row."""

    def __init__(self, variants: list[Variant], of_rows: np.ndarray) -> None:
        """`of_rows` has each row's place in `variants`."""
        used, self._of_rows = np.unique(of_rows, return_inverse=True)
        self._variants = variants if used.size == len(variants) else [variants[place] for place in used.tolist()]

    def _of_variants(self, name: str, dtype: type) -> np.ndarray:
        return np.fromiter(map(attrgetter(name), self._variants), dtype, len(self._variants))

    def plain(self, name: str, dtype: type = object) -> np.ndarray:
        return self._of_variants(name, dtype)[self._of_rows]

    def categorical(self, name: str) -> pd.Categorical:
        return repeated_labels(self._of_variants(name, object), self._of_rows)


def repeated_labels(labels: np.ndarray, rows: np.ndarray) -> pd.Categorical:
    """`labels[rows]`, without a copy of the text for each row."""
    codes, distinct = pd.factorize(labels)
    return pd.Categorical.from_codes(codes[rows], pd.Index(distinct, dtype=object), validate=False)


def variant_frame(
    rows: Rows, variants: list[Variant], traits: list[str], are_binary: list[bool], max_p: float | None
) -> pd.DataFrame:
    """The rows as a table, whose columns docs/outputs.md describes.

    `variants` are all of the block's. `traits` has the names of the panel's traits, and `are_binary` a flag for each.
    """
    values = rows.values
    fields = VariantColumns(variants, rows.variant)
    tested = _outcomes_of(values).columns()
    called = np.nan_to_num(values["called"]).astype(np.int64)
    columns = {
        "chromosome": fields.categorical("chromosome"),
        "base_pair_location": fields.plain("base_pair_location", np.int64),
        "effect_allele": fields.categorical("effect_allele"),
        "other_allele": fields.categorical("other_allele"),
        "beta": values["beta"],
        "standard_error": values["standard_error"],
        "effect_allele_frequency": values["frequency"],
        "p_value": tested["p_value"],
        "neg_log_10_p_value": tested["neg_log_10_p_value"],
        "id": fields.plain("id"),
        "trait": pd.Categorical.from_codes(rows.trait, pd.Index(traits, dtype=object)),
        "n": called,
        "minor_allele_count": values["minor_count"],
        "statistic": tested["statistic"],
        "z": tested["z"],
        "tail": tested["tail"],
        "status": tested["status"],
    }
    if any(are_binary):
        columns |= _case_columns(values, called, all(are_binary))
    columns["info"] = values["info"]
    if max_p:
        # The column goes wherever the table does, so that nothing takes it for all the tests.
        columns["max_p"] = np.full(called.size, max_p)
    return pd.DataFrame(columns, copy=False)


def _outcomes_of(values: dict[str, np.ndarray]) -> Outcomes:
    """The arrays that came from each table's `outcomes`, put together as one again."""
    outcomes = Outcomes(0)
    for name in list(vars(outcomes)):
        setattr(outcomes, name, values[name])
    return outcomes


def _case_columns(values: dict[str, np.ndarray], called: np.ndarray, are_all_binary: bool) -> dict[str, np.ndarray]:
    """The numbers of samples and of effect alleles, among the cases and among the controls who have a call."""
    cases = values["cases"]
    # Beside quantitative traits, which have no cases, the column needs NaN.
    if are_all_binary:
        cases = np.nan_to_num(cases).astype(np.int64)
    alleles_in_cases = values["effect_count_in_cases"]
    return {
        "n_cases": cases,
        "n_controls": called - cases,
        "effect_allele_count_cases": alleles_in_cases,
        "effect_allele_count_controls": values["effect_count"] - alleles_in_cases,
    }
