"""Choosing pairs: from a table, by distance, and as positive and negative controls."""

import math
import warnings
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.gtf import plain_chromosome, read_start_sites
from pyspacrt.io.tables import Table
from pyspacrt.screen.experiment import Experiment
from pyspacrt.screen.guides import Guides
from pyspacrt.screen.pairs import locate

_GENE, _TARGET = ("response_id", "gene_id", "gene"), ("grna_target", "target", "grna_id", "guide")
_MOST_GROUPS = 100


class Pairs(NamedTuple):
    gene: np.ndarray
    target: np.ndarray


NO_PAIRS = Pairs(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


def _expanded(genes: np.ndarray, labels: np.ndarray, guides: Guides, by: str, where: object) -> Pairs:
    """A label is a unit's name or, when guides are tested singly, a target that stands for each of its guides."""
    unit, names = guides.units(by)
    members = pd.DataFrame(
        {"label": np.r_[names, guides.targets], "unit": np.r_[np.arange(names.size), unit]}
    ).drop_duplicates()
    locate(labels, f"grna_target in {where}:", members["label"].unique())
    merged = pd.DataFrame({"gene": genes, "label": labels}).merge(members, how="left", on="label")
    return Pairs(merged["gene"].to_numpy(), merged["unit"].to_numpy())


def read_pairs(path: str | Path, experiment: Experiment, guides: Guides, by: str) -> Pairs:
    table = Table(path, [*_GENE, *_TARGET])
    gene, target = table.column(*_GENE), table.column(*_TARGET)
    frame = table.read([gene, target])
    if repeats := int(frame.duplicated().sum()):
        warnings.warn(
            f"{path} repeats {repeats:,} pairs. Each repeat gets a row and counts in the q-values.", stacklevel=2
        )
    genes = locate(frame[gene], f"response_id in {path}:", experiment.gene_ids, experiment.gene_names)
    return _expanded(genes, frame[target].to_numpy(), guides, by, path)


def own_gene_pairs(experiment: Experiment, guides: Guides, by: str) -> Pairs:
    """Each target that is named after a measured gene, with that gene."""
    symbols = pd.Series(experiment.gene_names).drop_duplicates(keep=False)
    measured = set(experiment.gene_ids) | set(symbols)
    labels = np.array(
        [target for target in pd.unique(guides.targets[~guides.is_control]) if target in measured], dtype=object
    )
    if labels.size == 0:
        return NO_PAIRS
    return _expanded(locate(labels, "gene", experiment.gene_ids, experiment.gene_names), labels, guides, by, "")


def cis_pairs(path: str | Path, distance: int, experiment: Experiment, guides: Guides, by: str) -> Pairs:
    """Genes whose start site is within `distance` of the midpoint of a target's guides."""
    sites = read_start_sites(path).dropna()
    gene = np.full(len(sites), -1)
    for own, listed in ((experiment.gene_ids, "id"), (experiment.gene_names, "name")):
        labels = pd.Series(own).str.replace(r"^(ENS\w+)\.\d+$", r"\1", regex=True).drop_duplicates(keep=False)
        places = pd.Index(labels).get_indexer(sites[listed].str.replace(r"^(ENS\w+)\.\d+$", r"\1", regex=True))
        matched = np.append(labels.index, -1)[places]
        gene = np.where((gene < 0) & ~np.isin(matched, gene), matched, gene)
    sites = sites.assign(gene=gene, chromosome=sites["chromosome"].map(plain_chromosome))[gene >= 0]
    units, names = guides.units(by)
    placed = pd.DataFrame(guides.positions).assign(unit=units)[~guides.is_control].dropna()
    for what, unplaced in (
        (f"genes have no position in {path}", np.delete(experiment.gene_ids, sites["gene"])),
        ("targets have no position", names[np.setdiff1d(units[~guides.is_control], placed["unit"])]),
    ):
        if unplaced.size:
            warnings.warn(f"{unplaced.size:,} {what}, so they are in no pair: {_checks.some(unplaced)}.", stacklevel=2)
    if not all(pd.api.types.is_numeric_dtype(placed[name]) for name in ("start", "end")):
        raise InputError("The guide table's start and end must be base-pair positions.")
    placed["chromosome"] = [
        plain_chromosome(f"{name:g}" if isinstance(name, float) else name) for name in placed["chromosome"]
    ]
    spans = placed.groupby(["unit", "chromosome"]).agg(start=("start", "min"), end=("end", "max"))
    by_chromosome, found = dict(list(sites.groupby("chromosome"))), []
    if unknown := set(placed["chromosome"]) - set(by_chromosome):
        warnings.warn(
            f"{path} has no measured gene on the guides' chromosome {_checks.some(sorted(unknown))}.", stacklevel=2
        )
    for (unit, chromosome), middle in ((spans["start"] + spans["end"]) / 2).items():
        near = by_chromosome.get(chromosome, sites[:0])
        found += [(own, unit) for own in near["gene"][(near["position"] - middle).abs() <= distance]]
    if not found:
        raise InputError(
            f"No gene in {path} is within {distance:,} bases of a target; check the gene IDs, "
            "chromosome names and genome build."
        )
    return Pairs(*np.array(list(dict.fromkeys(found))).T)


def control_groups(guides: Guides, by: str, against_controls: bool, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """Sets of non-targeting guides, as large as the median real target. Some must be left over to be controls."""
    controls = np.flatnonzero(guides.is_control).tolist()
    sizes = np.bincount(guides.units(by)[0][~guides.is_control])
    size = min(
        round(float(np.median(sizes[sizes > 0]))) if sizes.size else 1,
        len(controls) // 2 if against_controls else len(controls),
    )
    if size < 1:
        return []
    if math.comb(len(controls), size) <= _MOST_GROUPS:
        return list(combinations(controls, size))
    groups: set[tuple[int, ...]] = set()
    while len(groups) < _MOST_GROUPS:
        groups.add(tuple(sorted(rng.choice(controls, size, replace=False).tolist())))
    return sorted(groups)


def negative_pairs(genes: np.ndarray, first_group: int, groups: int, count: int, rng: np.random.Generator) -> Pairs:
    chosen = (
        np.sort(rng.choice(genes.size * groups, min(count, genes.size * groups), replace=False))
        if groups
        else NO_PAIRS.gene
    )
    return Pairs(genes[chosen // max(groups, 1)], first_group + chosen % max(groups, 1))
