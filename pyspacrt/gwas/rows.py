"""Several traits' results for some variants, as the rows of a GWAS's table."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.io.variant_names import Variant
from pyspacrt.scan.outcomes import Outcomes


class Rows(NamedTuple):
    """Variant by variant, and within a variant trait by trait."""

    variant: np.ndarray
    """Its place in the block."""
    trait: np.ndarray
    values: dict[str, np.ndarray]
    """By the names of `VariantTable.arrays`."""

    @classmethod
    def of(cls, tables: Sequence[VariantTable], first_variant: int) -> "Rows":
        """From a table for each trait."""
        every = [table.arrays() for table in tables]
        values = {name: np.array([arrays[name] for arrays in every]).T.ravel() for name in every[0]}
        variant, trait = np.divmod(np.arange(values["beta"].size, dtype=np.int32), len(tables))
        return cls(first_variant + variant, trait, values)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        parts = parts or [cls.of([VariantTable(0)], 0)]  # A block may have no chosen variant.
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        variants, traits, _ = zip(*parts, strict=True)
        return cls(np.concatenate(variants), np.concatenate(traits), values)

    def take(self, chosen: np.ndarray) -> "Rows":
        values = {name: column[chosen] for name, column in self.values.items()}
        return Rows(self.variant[chosen], self.trait[chosen], values)


def variant_frame(
    rows: Rows, variants: list[Variant], traits: list[str], are_binary: list[bool], max_p: float | None
) -> pd.DataFrame:
    """docs/outputs.md describes the columns."""
    values = rows.values
    used, places = np.unique(rows.variant, return_inverse=True)
    chosen = variants if used.size == len(variants) else [variants[k] for k in used.tolist()]

    def field(name: str, kind: type = object) -> np.ndarray:
        return np.fromiter(map(attrgetter(name), chosen), kind, len(chosen))

    def label(name: str) -> pd.Categorical:
        codes, distinct = pd.factorize(field(name))
        return pd.Categorical.from_codes(codes[places], pd.Index(distinct, dtype=object), validate=False)

    outcomes = Outcomes(0)
    for name in list(vars(outcomes)):
        setattr(outcomes, name, values[name])
    tested = outcomes.columns()
    called = np.nan_to_num(values["called"]).astype(np.int64)
    columns = {
        "chromosome": label("chromosome"),
        "base_pair_location": field("base_pair_location", np.int64)[places],
        "effect_allele": label("effect_allele"),
        "other_allele": label("other_allele"),
        "beta": values["beta"],
        "standard_error": values["standard_error"],
        "effect_allele_frequency": values["frequency"],
        **{name: tested[name] for name in ("p_value", "neg_log_10_p_value")},
        "id": field("id")[places],
        "trait": pd.Categorical.from_codes(rows.trait, pd.Index(traits, dtype=object)),
        "n": called,
        "minor_allele_count": values["minor_count"],
        **{name: tested[name] for name in ("statistic", "z", "tail", "status")},
    }
    if any(are_binary):
        # Beside quantitative traits, which have no cases, the column needs NaN.
        cases = np.nan_to_num(values["cases"]).astype(np.int64) if all(are_binary) else values["cases"]
        columns |= {
            "n_cases": cases,
            "n_controls": called - cases,
            "effect_allele_count_cases": values["effect_count_in_cases"],
            "effect_allele_count_controls": values["effect_count"] - values["effect_count_in_cases"],
        }
    columns["info"] = values["info"]
    # The column goes wherever the table does, so that nothing takes it for all the tests.
    return pd.DataFrame(columns | ({"max_p": np.full(called.size, max_p)} if max_p else {}), copy=False)
