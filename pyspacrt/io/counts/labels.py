"""What the labels of cells and features say, whichever format they come from."""

import re
from collections import Counter
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.counts.matrix import ANTIBODY, GENE, GUIDE
from pyspacrt.io.tables.frames import as_text
from pyspacrt.io.tables.table import normalised
from pyspacrt.models.covariates import is_unlabelled

_SYMBOLS = (
    *("gene_symbols", "gene_symbol", "symbol", "feature_name", "gene_name", "gene_names"),
    *("hgnc_symbol", "mgi_symbol", "external_gene_name", "gene_short_name"),
)
_TYPES = ("feature_types", "feature_type", "type")
_CELL_RANGER_TYPES = frozenset(map(normalised, (GENE, GUIDE, ANTIBODY)))
_BASES = re.compile(r"[ACGT]{14,}")
_LEAST_CELLS_A_WELL = 20
"""On average. Tags that are more varied are part of the cells' own names."""


class FeatureLabels(NamedTuple):
    ids: np.ndarray
    names: np.ndarray
    """Symbols."""
    kinds: np.ndarray
    """Cell Ranger's feature types."""


def feature_labels(table: pd.DataFrame, kind: str) -> FeatureLabels:
    """From AnnData's `var`, or an R object's table of features. `kind` is what they are if the table does not say."""
    columns = {normalised(str(name)): name for name in reversed(list(table))}
    # anndata numbers the rows of a table that SeuratDisk wrote without columns, and keeps their names in a column.
    index = as_text(table["_index"] if "_index" in table and is_unlabelled(table.index) else table.index)
    ids = _filled(as_text(table["gene_ids"]), index) if "gene_ids" in table else index
    names, kinds = index, np.full(index.size, kind, dtype=object)
    if kind != GENE:  # A guide's gene_name is its target's.
        return FeatureLabels(ids, names, kinds)
    if np.array_equal(ids, index) and (symbols := [columns[name] for name in _SYMBOLS if name in columns]):
        names = _filled(as_text(table[symbols[0]]), index)
    for name in _TYPES:
        # AnnData.concatenate numbers each batch's copy of a column, and an outer join leaves gaps in each.
        copies = [as_text(table[own]) for key, own in columns.items() if re.fullmatch(rf"{name}(_\d+)?", key)]
        if not copies:
            continue
        types = reduce(_filled, copies)
        # CELLxGENE's feature_type, and many a `type`, is a biotype such as protein_coding.
        if name == "feature_types" or not _CELL_RANGER_TYPES.isdisjoint(map(normalised, set(types))):
            return FeatureLabels(ids, names, _filled(types, kinds))
    return FeatureLabels(ids, names, kinds)


def _filled(labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.where(pd.Index(labels).isin(["", "NA", "nan"]), others, labels)


def gem_wells(barcodes: pd.Index) -> pd.Categorical | None:
    """Each cell's GEM well, where several were merged; else None.

    `cellranger aggr` numbers them in the barcodes' suffixes (-1, -2). Seurat and scanpy add prefixes or suffixes.
    """
    if not all(map(_BASES.search, barcodes)):
        return None
    own = [_BASES.sub("_", barcode) for barcode in barcodes]
    sizes = Counter(own)
    # Where a barcode came twice, scanpy and R made it unique by one more suffix. That is no well.
    stems = {tag: re.sub(r"[-.]\d+$", "", tag) for tag, size in sizes.items() if size < _LEAST_CELLS_A_WELL}
    own = [stems[tag] if stems.get(tag) in sizes else tag for tag in own]
    codes, tags = pd.factorize(np.array(own, dtype=object), sort=True)
    if not 1 < len(tags) <= len(barcodes) / _LEAST_CELLS_A_WELL:
        return None
    names = [re.sub(r"[\W_]*_[\W_]*", "_", tag).strip("_") for tag in tags]
    return pd.Categorical.from_codes(codes, names if len(set(names)) == len(names) and all(names) else tags)
