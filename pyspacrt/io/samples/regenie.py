"""REGENIE's leave-one-chromosome-out predictions: a .loco file for each trait, and the list of those."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.results.files import atomic, number_line
from pyspacrt.io.text import existing, open_bytes, read_text

PRED_LIST = "pred.list"
_SEX_CHROMOSOMES = ("X", "Y", "XY", "PAR1", "PAR2")
_USUAL_ROWS = [str(number) for number in range(1, 24)]
"""REGENIE expects these, in this order. 23 is X."""
_DECIMALS = 6


def _is_loco(path: str | Path) -> bool:
    with open_bytes(path) as stream:
        return b"FID_IID" in stream.read(64).replace(b"\0", b"")


def _listed(path: str | Path) -> dict[str, str]:
    """Each trait's file. A tab lets a trait's name have spaces."""
    lines = [line.strip() for line in read_text(path).split("\n") if len(line.split()) > 1]
    fields = (line.split("\t" if "\t" in line else None, 1) for line in lines)
    return {trait.strip(): file.strip() for trait, file in fields}


def loco_file(path: str | Path, trait: str) -> Path:
    """`path` is the .loco file itself, or step 1's _pred.list, which names one for each trait."""
    if _is_loco(path):
        return existing(path)
    listed = _listed(path)
    if trait not in listed:
        raise InputError(f"{path} is no LOCO file, and lists none for {trait!r} (it has {_checks.some(listed)}).")
    beside = Path(path).parent / Path(listed[trait]).name
    return beside if beside.exists() and not Path(listed[trait]).exists() else existing(listed[trait])


def check_loco_belongs(path: str | Path, traits: Sequence[str]) -> None:
    """A .loco file does not name its trait, but a _pred.list beside it may."""
    if not _is_loco(path):
        return
    if len(traits) > 1:
        raise InputError(
            f"{path} holds one trait's predictions, but {len(traits)} traits are tested. Give step 1's _pred.list: "
            "a line for each trait, with its name and its .loco file."
        )
    for listing in sorted(existing(path).parent.glob(f"*{PRED_LIST}")):
        owners = [name for name, file in _listed(listing).items() if Path(file).name == Path(path).name]
        if owners and traits[0] not in owners:
            warnings.warn(f"{listing} says that {path} predicts {owners[0]!r}, not {traits[0]!r}.", stacklevel=2)


def read_loco(path: Path) -> tuple[list[str], dict[str, np.ndarray]]:
    """The FID_IID labels, and each chromosome's predictions, with NaN where they are missing."""
    lines = (line.split() for line in read_text(path).split("\n") if line.strip())
    labels = next(lines)[1:]
    predictions = {}
    for chromosome, *cells in lines:
        try:
            predictions[plain_chromosome(chromosome)] = np.array(
                [np.nan if cell == "NA" else float(cell) for cell in cells]
            ).reshape(len(labels))
        except ValueError:
            raise InputError(
                f"{path}: chromosome {chromosome} needs {len(labels):,} numbers, one a sample; "
                "the file is truncated or damaged."
            ) from None
    if not predictions:
        raise InputError(f"{path} has a header but no chromosomes.")
    return labels, predictions


def left_out_with(chromosome: str) -> str:
    """The row of a .loco file that serves this chromosome. The sex chromosomes share one."""
    plain = plain_chromosome(chromosome)
    return "23" if plain in _SEX_CHROMOSOMES else plain


def write_loco(path: Path, labels: Sequence[str], left_out: Mapping[str, np.ndarray], whole: np.ndarray) -> None:
    """`left_out` has the samples' predictions by `left_out_with`. Other rows get those from the `whole` genome.

    Samples whose prediction is NaN are written as missing.
    """
    with atomic(path) as stream:
        stream.write(f"FID_IID {' '.join(labels)}\n".encode())
        for chromosome in dict.fromkeys([*_USUAL_ROWS, *left_out]):
            values = left_out.get(chromosome, whole).round(_DECIMALS)
            stream.write(f"{chromosome} ".encode() + number_line(values))


def write_pred_list(path: Path, files: Mapping[str, Path]) -> None:
    """Each trait's name and its file. The paths are absolute, since REGENIE reads them from its working folder."""
    lines = []
    for trait, file in files.items():
        separator = "\t" if " " in trait else " "
        lines.append(f"{trait}{separator}{file.resolve()}\n")
    with atomic(path) as stream:
        stream.write("".join(lines).encode())
