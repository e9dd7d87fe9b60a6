"""Which reader a count matrix needs."""

from pathlib import Path

from pyspacrt._checks import InputError
from pyspacrt._types import CountsSource
from pyspacrt.io.counts import anndata_file, cellranger, in_memory, parse_biosciences, tenx_h5
from pyspacrt.io.counts.matrix import Run, Selection
from pyspacrt.io.text import existing


def open_run(source: CountsSource, selection: Selection, name: str) -> Run:
    """`source` is a path or data in memory, and `name` is the argument that it came as."""
    if not isinstance(source, str | Path):
        return in_memory.open_run(source, selection, name)
    path = existing(source)
    if path.suffix.lower() in (".h5ad", ".h5mu") or any((path / name).is_file() for name in (".zgroup", "zarr.json")):
        return anndata_file.open_run(path, selection)
    is_parse = path.is_dir() and parse_biosciences.recognises(path)
    is_matrix_file = path.is_file() and cellranger.MATRIX_FILE.fullmatch(path.name)
    selection.require_plain(path, has_genomes=not (is_parse or is_matrix_file))
    if path.is_dir() or is_matrix_file:
        return parse_biosciences.open_run(path) if is_parse else cellranger.open_run(path, selection.genome)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return tenx_h5.open_run(path, selection.genome)
    raise InputError(f"{path} is not a Cell Ranger or Parse Biosciences folder, nor .h5, .h5ad, .h5mu or .zarr.")
