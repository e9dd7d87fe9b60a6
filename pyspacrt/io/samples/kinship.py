"""Tables of related pairs, from KING and plink2, as relationship matrices; and kinships that are given as a GRM."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.samples.grm import Relationships
from pyspacrt.io.samples.sample_ids import SampleIndex, warn_of_few_matches
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import existing
from pyspacrt.models.relatedness import Kinship

_THIRD_DEGREE, _FIRST_DEGREE, _TWINS = 2**-3.5, 2**-1.5, 2**-0.5
"""KING's lower limits for such relatives, as twice their kinship. Smaller estimates are mostly noise."""
_ENOUGH_PAIRS = 20
_OTHER_HALF = {".kin0": ".kin", ".kin": ".kin0"}
"""KING writes the pairs between families to the first, and those within families to the second."""
_MOST_RELATEDNESS = 1.5
"""Inbreeding and noise can take identical twins somewhat over 1."""


def is_pair_table(path: str | Path) -> bool:
    """Any file but a part of GCTA's or SAIGE's GRM, such as .kin0, .kin, .seg, or UK Biobank's list of relatives."""
    name = str(path)
    is_named = name.removesuffix(".gz").endswith((".kin0", ".kin", ".seg"))
    is_prefix = any(Path(f"{name}.grm.{kind}").expanduser().exists() for kind in ("sp", "bin"))
    return is_named or (
        Path(name).expanduser().is_file()
        and not is_prefix
        and not name.endswith((".sp", ".id", ".mtx", ".grm.bin", ".rel"))
    )


def _table(path: Path) -> Table:
    return Table(path, ["kinship", "PropIBD"])


def pair_files(path: str | Path) -> list[Path]:
    """The table, and its other half if it is KING's. plink2's .kin0, whose count is NSNP, has all the pairs."""
    given = existing(path)
    plain = Path(str(given).removesuffix(".gz"))
    if plain.suffix not in _OTHER_HALF or _table(given).find("NSNP"):
        return [given]
    others = (Path(f"{plain.with_suffix(_OTHER_HALF[plain.suffix])}{ending}") for ending in ("", ".gz"))
    return [given, *[other for other in others if other.is_file()][:1]]


def read_pair_tables(path: str | Path, genotyped: SampleIndex) -> Relationships:
    """Twice each pair's kinship. The tables list only relatives, so they speak for every genotyped sample."""
    files = pair_files(path)
    tables = list(map(_table, files))
    pairs = pd.concat([_pairs(table, genotyped) for table in tables], ignore_index=True)
    is_lone_kin0 = len(files) == 1 and tables[0].find("N_SNP") and tables[0].find("FID1")
    if is_lone_kin0 and genotyped.may_have_families and not pairs["is_within_family"].any():
        warnings.warn(
            f"KING writes only the pairs between families to {path}, and there is no .kin beside it. Relatives who "
            "share a family ID count as unrelated. Put that file beside it.",
            stacklevel=2,
        )
    if len(files) == 1 and str(path).removesuffix(".gz").endswith(".kin"):
        warnings.warn(
            f"KING writes only the pairs within families to {path}, and there is no .kin0 beside it. Relatives in "
            "different families count as unrelated. If it wrote that file, put it beside this one.",
            stacklevel=2,
        )
    if len(pairs):
        warn_of_few_matches(pairs[["low", "high"]].to_numpy().ravel(), f"the relatives in {path}")
    pairs = pairs[(pairs["low"] >= 0) & (pairs["low"] < pairs["high"])].drop_duplicates(["low", "high"])
    pairs = pairs[pairs["relatedness"] >= _THIRD_DEGREE]
    if len(pairs) >= _ENOUGH_PAIRS and (pairs["relatedness"] > _TWINS).mean() > 0.5:
        warnings.warn(
            f"Most pairs in {path} are as alike as identical twins. If it holds a GRM's entries, halve them: the "
            "kinship of siblings is 0.25.",
            stacklevel=2,
        )
    n = len(genotyped.ids)
    upper = sparse.csc_array((pairs["relatedness"], (pairs["low"], pairs["high"])), shape=(n, n))
    return Relationships(list(genotyped.keys), None, (sparse.eye_array(n) + upper + upper.T).tocsc())


def _relatedness(table: Table, written: np.ndarray) -> np.ndarray:
    """Twice the kinship, as in a GRM. A .seg has PropIBD, which is that already."""
    if table.find("NSNP"):  # plink2 writes nan or -inf for a pair that has no heterozygous call to compare.
        written = np.where(written > -np.inf, written, 0)
    values = _checks.finite(f"The kinships in {table.path}", written)
    if table.find("kinship"):
        values = 2 * values
    if values.max() > _MOST_RELATEDNESS:
        raise InputError(
            f"{table.path} has a kinship of {values.max() / 2:g}, where identical twins have 0.5. If it holds a "
            "GRM's entries, halve them."
        )
    return values


def _pairs(table: Table, genotyped: SampleIndex) -> pd.DataFrame:
    """`low` and `high` are places among the genotyped, or -1."""
    measure = table.find("kinship", "PropIBD") or table.column("kinship")
    places, values, family_ids = np.empty((2, 0), dtype=int), np.empty(0), None
    if len(table):  # With nobody related, it has only a header.
        ids = [table.column(f"IID{k}", f"ID{k}") for k in (1, 2)]
        families = [table.find(f"FID{k}", "FID") for k in (1, 2)]
        frame = table.read([*ids, *filter(None, families)], [measure])
        values = _relatedness(table, frame[measure].to_numpy())
        # Both columns are matched at once, since each alone may name nobody who was genotyped.
        family_ids = frame[families].to_numpy().T.ravel() if all(families) else None
        listed = SampleIndex(frame[ids].to_numpy().T.ravel(), family_ids)
        places = genotyped.find(listed, "the genotypes", table.path).reshape(2, -1)

    low, high = np.sort(places, axis=0)
    is_within = np.zeros(values.size, bool) if family_ids is None else np.equal(*family_ids.reshape(2, -1))
    return pd.DataFrame({"low": low, "high": high, "relatedness": values, "is_within_family": is_within})


def as_relationships(matrix: Kinship, name: object) -> Kinship:
    """A GRM has about 1 on its diagonal and 0.5 for siblings. A matrix of kinships has half of each, and is doubled."""
    diagonal = float(np.median(matrix.diagonal()))
    if 0.45 < diagonal < 0.6:
        warnings.warn(f"{name} has {diagonal:.2g} on its diagonal, so it holds kinships. It was doubled.", stacklevel=2)
        return 2 * matrix
    if isinstance(matrix, np.ndarray):  # It has all of ancestry, and not only relatives.
        return matrix
    pairs = sparse.triu(matrix, 1).data
    # Where so many pairs are as close as half siblings, some are closer still, unless those were removed.
    if np.sum(pairs > 0.2 * diagonal) >= _ENOUGH_PAIRS and pairs.max() < _FIRST_DEGREE * diagonal:
        warnings.warn(
            f"The closest pairs in {name} have {pairs.max():.2g}, where a GRM has 0.5 for siblings. If its entries off "
            "the diagonal are kinships, double them, or relatives will inflate the tests.",
            stacklevel=2,
        )
    return matrix
