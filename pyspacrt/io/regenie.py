"""REGENIE's leave-one-chromosome-out predictions."""

from pathlib import Path

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.gtf import plain_chromosome
from pyspacrt.io.text import existing, open_bytes, read_text


def loco_file(path: str | Path, trait: str) -> Path:
    """`path` is the .loco file itself, or step 1's _pred.list, which names one for each trait."""
    with open_bytes(path) as stream:
        if b"FID_IID" in stream.read(64).replace(b"\0", b""):
            return existing(path)
    listed = dict(line.strip().split(None, 1) for line in read_text(path).split("\n") if len(line.split()) > 1)
    if trait not in listed:
        raise InputError(f"{path} is no LOCO file, and lists none for {trait!r} (it has {_checks.some(listed)}).")
    beside = Path(path).parent / Path(listed[trait]).name
    return beside if beside.exists() and not Path(listed[trait]).exists() else existing(listed[trait])


def read_loco(path: Path) -> tuple[list[str], dict[str, np.ndarray]]:
    """The FID_IID labels, and each chromosome's predictions, with NaN where they are missing."""
    lines = (line.split() for line in read_text(path).split("\n") if line.strip())
    labels, predictions = next(lines)[1:], {}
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
