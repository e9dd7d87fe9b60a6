"""What AnnData and MuData mean, whether they are in a file or in memory."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts.labels import feature_labels
from pyspacrt.io.counts.matrix import ANTIBODY, GENE, GUIDE, Run, Selection, StoredMatrix
from pyspacrt.io.tables.frames import as_text
from pyspacrt.models.covariates import is_unlabelled

_GENE_MODALITIES = ("rna", "gene", "genes", "gex", "gene_expression", "gene expression")
_GUIDE_MODALITIES = ("grna", "guide", "guides", "gdo", "crispr", "sgrna", "crispr guide capture")


def open_run(
    source: object,
    whole: Any,
    modalities: Mapping[str, Any] | None,
    selection: Selection,
    obs_of: Callable[[Any], pd.DataFrame],
    matrix_of: Callable[[Any, str | None, str], StoredMatrix],
) -> Run:
    """`matrix_of` takes a modality (or the `whole`), a layer and the kind of feature."""
    genes, guides = whole, None
    names_modality = selection.guide_modality or (selection.modality and not selection.wants_proteins)
    if selection.genome or (modalities is None and names_modality):
        raise InputError(f"{source} has no {'genomes' if selection.genome else 'modalities'} to choose from.")
    if modalities is not None:
        genes = _modality(source, modalities, selection.modality, _GENE_MODALITIES, "--modality")
        if selection.needs_guides and (selection.guide_modality or len(modalities) > 1):
            guides = _modality(source, modalities, selection.guide_modality, _GUIDE_MODALITIES, "--guide-modality")
    matrices = [matrix_of(genes, selection.layer, GENE)]
    if guides is not None:
        matrices.append(matrix_of(guides, selection.guide_layer or _first_layer(guides, selection.layer), GUIDE))
    if modalities is not None and selection.wants_proteins:
        matrices[0].kinds[matrices[0].kinds == GENE] = ANTIBODY
    columns = _cell_columns(whole, genes, modalities or {}, obs_of, matrices[0].barcodes)
    others = [part for name, part in (modalities or {}).items() if name.casefold() in _GENE_MODALITIES]
    others *= bool(selection.modality) and str(selection.modality).casefold() not in _GENE_MODALITIES
    rna = matrix_of(others[0], _first_layer(others[0], selection.layer, "counts"), GENE) if others else None
    return Run(matrices, [], columns, rna)


def _cell_columns(
    whole: Any, genes: Any, modalities: Mapping[str, Any], obs_of: Callable[[Any], pd.DataFrame], barcodes: pd.Index
) -> dict[str, Callable[[], Any]]:
    """A modality's column is MODALITY:NAME. It is also NAME, unless another part of the object has that."""

    def columns_of(owner: Any) -> dict[str, Callable[[], Any]]:
        obs = obs_of(owner)
        if owner is not genes:
            obs = obs.set_axis(as_text(obs.index))
            obs = obs[~obs.index.duplicated(keep=False)].reindex(barcodes)
        return {str(name): column.array.copy for name, column in obs.items()}

    columns = columns_of(whole) | columns_of(genes)
    of_others = {modality: columns_of(part) for modality, part in modalities.items() if part is not genes}
    uses = Counter(name for own in of_others.values() for name in own)
    for modality, part in modalities.items():
        for name, read in (of_others[modality] if part is not genes else columns_of(genes)).items():
            columns[f"{modality}:{name}"] = read
            if uses[name] == 1:
                columns.setdefault(name, read)
    return columns


def _first_layer(modality: Any, *names: str | None) -> str | None:
    """Of those that it has."""
    layers = modality.layers if hasattr(modality, "layers") else modality.get("layers", ())
    return next((name for name in names if name and name in layers), None)


def _modality(
    source: object, modalities: Mapping[str, Any], chosen: str | None, usual: tuple[str, ...], flag: str
) -> Any:
    names = list(modalities)
    found = [name for name in names if (name == chosen if chosen else name.casefold() in usual or len(names) == 1)]
    if len(found) != 1:
        raise InputError(f"{source} has the modalities {_checks.some(names, 20)}; choose one with {flag}.")
    return modalities[found[0]]


def _layer_flag(kind: str) -> str:
    return "--layer" if kind == GENE else "--guide-layer"


def chosen_layer(source: object, main: Any, layers: Mapping[str, Any], layer: str | None, kind: str) -> Any:
    values = main if layer is None else layers.get(layer)
    if values is None:
        known = _checks.some(layers, 20) or "none"
        raise InputError(f"{source} has no layer {layer or 'X'!r}. Its layers, for {_layer_flag(kind)}, are: {known}.")
    return values


def looks_raw(sample: np.ndarray) -> bool:
    return bool(np.all((sample >= 0) & (sample == np.rint(sample))))


def labelled(
    source: object,
    barcodes: pd.Index,
    var: pd.DataFrame,
    kind: str,
    chunks: Callable[[int], Iterator[Any]],
    raw_layers: Sequence[str],
) -> StoredMatrix:
    advice = (
        f"It looks normalised. Raw counts seem to be in {_checks.some(raw_layers)}: "
        f"pass {_layer_flag(kind)} {raw_layers[0]}."
        if raw_layers
        else "It looks normalised, and no layer holds raw counts. Give the raw UMI counts."
    )
    matrix = StoredMatrix(str(source), pd.Index(as_text(barcodes)), *feature_labels(var, kind), chunks, advice)
    matrix.has_feature_names = not is_unlabelled(pd.Index(matrix.ids))
    return matrix
