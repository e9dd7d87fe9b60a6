"""Masks, which choose a set's variants by their annotations; and variants that have several annotations."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.annotations.variant_sets import line_fields
from pyspacrt.io.tables.table import require_unique


def _split(text: str, marks: str, known: Collection[str] = ()) -> list[str]:
    """At these marks, but not inside brackets or inside a `known` annotation."""
    whole = sorted((label for label in known if set(label) & set(marks)), key=len, reverse=True)
    ends = re.escape(marks + "+;,")
    kept = [rf"(?<![^{ends}]){re.escape(label)}(?![^{ends}])" for label in whole]
    part = "|".join([*kept, r"\([^()]*\)", f"[^{re.escape(marks)}]"])
    return [found.strip() for found in re.findall(f"(?:{part})+", text) if found.strip()]


@lru_cache(maxsize=4096)
def annotations_in(label: str) -> frozenset[str]:
    """The label itself, and each part of one that joins several, as VEP and SnpEff do with & or a comma."""
    return frozenset([label, *_split(label, "&,;")])


def joined_annotations(labels: Iterable[str]) -> str:
    """For a variant that is listed once for each."""
    return "&".join(sorted({part for label in labels for part in _split(label, "&")}))


def read_masks(source: Any, known: Collection[str] = ()) -> dict[str, frozenset[str]]:
    """Each mask's annotations: from REGENIE's file, from a dictionary, or from text such as "lof,lof+missense".

    `known` are the annotations of the sets.
    """
    if isinstance(source, Mapping):
        masks = {str(name): frozenset(np.atleast_1d(labels).astype(str).tolist()) for name, labels in source.items()}
    elif isinstance(source, Path) or (isinstance(source, str) and _is_path(source, known)):
        lines = list(line_fields(source))
        if any(len(fields) != 2 for fields in lines):
            raise InputError(f"Each line of {source} must have a mask's name, and its annotations joined by commas.")
        require_unique(pd.Index([name for name, _ in lines]), "masks", source)
        masks = {name: frozenset(_split(labels, ",")) for name, labels in lines}
    else:
        names = _split(source, ",") if isinstance(source, str) else list(map(str, source))
        masks = {name: frozenset(_split(name, "+;", known)) for name in names if name}
    if not masks:
        raise InputError(f"masks ({source}) names no mask; leave it out to use every variant.")
    return masks


def _is_path(text: str, known: Collection[str]) -> bool:
    """An annotation may hold a slash, as UK Biobank's missense(5/5) does."""
    has_slash = any("/" in re.sub(r"\([^()]*\)", "", part) for part in _split(text, ",+;", known) if part not in known)
    return has_slash or os.path.isfile(os.path.expanduser(text))
