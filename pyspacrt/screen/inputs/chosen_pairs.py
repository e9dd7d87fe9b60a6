"""Choosing pairs: from a table, and as positive and negative controls."""

import math
import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._types import TableSource
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.experiment import Experiment
from pyspacrt.screen.inputs.library import Units
from pyspacrt.screen.pair_tests.plan import locate

MOST_GROUPS = 100


class Pairs(NamedTuple):
    gene: np.ndarray
    target: np.ndarray


NO_PAIRS = Pairs(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


def _expanded(genes: np.ndarray, labels: np.ndarray, units: Units, where: object) -> tuple[Pairs, np.ndarray]:
    """The pairs, and the row that each comes from.

    A label is a unit, a target that stands for its guides, or guides joined by &, as in the calibration table.
    """
    ids = pd.Index(units.guides.ids)
    known = set(units.labels()["label"])
    for label in pd.unique(labels):
        if label not in known and "&" in label and (guides := ids.get_indexer(label.split("&"))).min() >= 0:
            units.add_group(tuple(guides))
    members = units.labels()
    locate(labels, f"grna_target in {where}:", members["label"].unique())
    listed = pd.DataFrame({"gene": genes, "label": labels, "row": np.arange(genes.size)})
    merged = listed.merge(members, how="left", on="label")
    return Pairs(merged["gene"].to_numpy(), merged["unit"].to_numpy()), merged["row"].to_numpy()


def read_pairs(
    source: TableSource, name: str, columns: Columns, experiment: Experiment, units: Units
) -> tuple[Pairs, np.ndarray]:
    """A table's pairs, and each one's label in the IGVF's column `pair_type`. Without one, it is empty."""
    table = columns.open(source, name, "response_id", "grna_target", "grna_id")
    gene = columns.require(table, "response_id")
    target = columns.require(table, "grna_target", *columns.names("grna_id"))
    kind = table.find("pair_type")
    frame = table.read([gene, target], optional=[kind] if kind else [])
    if repeats := int(frame.duplicated([gene, target]).sum()):
        warnings.warn(
            f"{table.path} repeats {repeats:,} pairs. Each repeat gets a row and counts in the q-values.", stacklevel=2
        )
    genes = locate(frame[gene], f"response_id in {table.path}:", experiment.gene_ids, experiment.gene_names)
    labels = frame[target].to_numpy(dtype=object)
    types = frame[kind].replace("NA", "").to_numpy(dtype=object) if kind else np.full(genes.size, "", dtype=object)
    pairs, rows = _expanded(genes, labels, units, table.path)
    return pairs, types[rows]


def own_gene_pairs(experiment: Experiment, units: Units) -> Pairs:
    """Each target that is named after a measured gene, with that gene."""
    symbols = pd.Series(experiment.gene_names).drop_duplicates(keep=False)
    links = units.guides.links
    measured = set(experiment.gene_ids) | set(symbols) if experiment.has_gene_names else set()
    labels = np.array(
        [target for target in links["target"][~links["is_control"]].unique() if target in measured], dtype=object
    )
    if labels.size == 0:
        return NO_PAIRS
    return _expanded(locate(labels, "gene", experiment.gene_ids, experiment.gene_names), labels, units, "")[0]


def control_groups(
    units: Units, controls: list[int], against_controls: bool, rng: np.random.Generator
) -> list[tuple[int, ...]]:
    """Sets of these non-targeting guides, as large as the median real target. Some must be left to be controls."""
    sizes = np.bincount(units.of_link[~units.guides.links["is_control"]])
    typical = round(float(np.median(sizes[sizes > 0]))) if sizes.size else 1
    size = min(typical, len(controls) // 2 if against_controls else len(controls))
    if size < 1:
        return []
    if math.comb(len(controls), size) <= MOST_GROUPS:
        return list(combinations(controls, size))
    groups: set[tuple[int, ...]] = set()
    while len(groups) < MOST_GROUPS:
        groups.add(tuple(sorted(rng.choice(controls, size, replace=False).tolist())))
    return sorted(groups)


def negative_pairs(genes: np.ndarray, groups: np.ndarray, count: int, rng: np.random.Generator) -> Pairs:
    if groups.size == 0:
        return NO_PAIRS
    chosen = np.sort(rng.choice(genes.size * groups.size, min(count, genes.size * groups.size), replace=False))
    return Pairs(genes[chosen // groups.size], groups[chosen % groups.size])
