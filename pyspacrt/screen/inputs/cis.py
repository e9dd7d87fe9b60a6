"""Pairs of targets and the genes near them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.gtf import read_start_sites
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.library import ControlLabels, Units, read_guides

_FAR_FROM_GENE, _FAR_FROM_START = 10_000, 50_000


def cis_pairs(
    guides: TableSource, genes: TableSource, distance: int = 500_000, *, columns: dict[str, str] | None = None
) -> pd.DataFrame:
    """Pair each target with the genes that start near the midpoint of its guides.

    Parameters
    ----------
    guides
        A table or its path, with `grna_id`, `grna_target`, `chr`, `start` and `end`, or the IGVF's names for them.
    genes
        A GTF file, or a table or its path with `gene_id`, `chr` and `position` (or `start`, `end` and `strand`).
        AnnData stands for its `var`.
    distance
        The greatest distance, in bases.
    columns
        Other names for the guide table's columns, as `{"grna_target": "element"}`.

    Returns
    -------
    DataFrame
        `response_id`, `grna_target` and `distance`, ready to be `analyze_screen`'s `pairs`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> guides = {"grna_id": ["g1"], "grna_target": ["enhancer"], "chr": ["chr1"], "start": [1000], "end": [1020]}
    >>> genes = {"gene_id": ["near", "far"], "chr": ["1", "1"], "position": [5010, 900_000]}
    >>> ps.cis_pairs(guides, genes).values.tolist()
    [['near', 'enhancer', 4000.0]]
    """
    names = Columns(columns)
    units = Units(read_guides(guides, names, ControlLabels(), True), "target")
    sites = read_start_sites(genes)
    names.require_all_found()
    sites = sites.assign(gene=np.arange(len(sites)))
    found = nearby(sites, units, _checks.whole_number("distance", distance, 0), "genes")
    labels = {
        "response_id": sites["id"].to_numpy()[found["gene"]],
        "grna_target": np.array(units.names, object)[found["unit"]],
    }
    return pd.DataFrame(labels | {"distance": found["distance"]})


def _unversioned(labels: Any) -> pd.Series:
    return pd.Series(labels, dtype=object).str.replace(r"^(ENS\w+)\.\d+$", r"\1", regex=True)


def measured_sites(source: TableSource, gene_ids: np.ndarray, gene_names: np.ndarray) -> pd.DataFrame:
    """The start sites of the measured genes, with their places in `gene_ids` as `gene`."""
    sites = read_start_sites(source)
    gene = np.full(len(sites), -1)
    for measured, listed in ((gene_ids, "id"), (gene_names, "name")):
        labels = _unversioned(measured).drop_duplicates(keep=False)
        matched = np.append(labels.index, -1)[pd.Index(labels).get_indexer(_unversioned(sites[listed]))]
        gene = np.where((gene < 0) & ~np.isin(matched, gene), matched, gene)
    sites = sites.assign(gene=gene)[gene >= 0]
    _warn_of_unplaced("genes", np.delete(gene_ids, sites["gene"]))
    return sites.assign(symbol=gene_names[sites["gene"]], measured_id=gene_ids[sites["gene"]])


def _warn_of_unplaced(what: str, names: np.ndarray) -> None:
    if names.size:
        warnings.warn(
            f"{names.size:,} {what} have no position, so they are in no pair: {_checks.some(names)}.", stacklevel=2
        )


def nearby(sites: pd.DataFrame, units: Units, distance: int, where: object) -> pd.DataFrame:
    """Columns `gene`, `unit` and `distance`."""
    links = units.guides.links.assign(unit=units.of_link)
    links = links[~links["is_control"]]
    placed = links.dropna(subset=["chromosome", "start", "end"])
    _warn_of_unplaced("targets", np.array(units.names, dtype=object)[np.setdiff1d(links["unit"], placed["unit"])])
    if unknown := set(placed["chromosome"]) - set(sites["chromosome"]):
        warnings.warn(
            f"{where} has no measured gene on the guides' chromosome {_checks.some(sorted(unknown))}.", stacklevel=2
        )
    _warn_of_another_build(sites, placed, where)
    spans = placed.groupby(["unit", "chromosome"]).agg(start=("start", "min"), end=("end", "max"))
    by_chromosome = {
        name: (on_chromosome["gene"].to_numpy(), on_chromosome["position"].to_numpy())
        for name, on_chromosome in sites.groupby("chromosome")
    }
    found = []
    for (unit, chromosome), middle in ((spans["start"] + spans["end"]) / 2).items():
        genes, positions = by_chromosome.get(chromosome, np.empty((2, 0)))
        gaps = np.abs(positions - middle)
        found += [(genes[k], unit, gaps[k]) for k in np.flatnonzero(gaps <= distance)]
    if not found:
        raise InputError(
            f"No gene in {where} is within {distance:,} bases of a target; check the gene IDs, "
            "chromosome names and genome build."
        )
    return pd.DataFrame(found, columns=["gene", "unit", "distance"]).drop_duplicates(
        ["gene", "unit"], ignore_index=True
    )


def _warn_of_another_build(sites: pd.DataFrame, placed: pd.DataFrame, where: object) -> None:
    """A target that is named after a gene should lie on it."""
    labels = [name for name in ("id", "name", "symbol", "measured_id") if name in sites]
    named = pd.concat([sites.assign(label=_unversioned(sites[name].to_numpy()).to_numpy()) for name in labels])
    both = placed.assign(label=_unversioned(placed["target"].to_numpy()).to_numpy()).merge(
        named, on="label", suffixes=("", "_gene")
    )
    gap = np.maximum(both["first"] - both["end"], both["start"] - both["last"])
    is_far = gap > np.where(both["first"] < both["last"], _FAR_FROM_GENE, _FAR_FROM_START)
    far = (is_far | (both["chromosome"] != both["chromosome_gene"])).groupby(both["target"]).all()
    if 3 * far.sum() > len(far):
        warnings.warn(
            f"{far.sum():,} of {len(far):,} targets that are named after a gene lie far from it "
            f"({_checks.some(far.index[far], 3)}). Are the guides and {where} on one genome build?",
            stacklevel=2,
        )
