"""What a method is given, and what it returns."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.samples import SampleIndex
from pyspacrt.gwas.scorers import Scorer
from pyspacrt.io.gtf import plain_chromosome

_lock = threading.Lock()


@dataclass(frozen=True)
class Context:
    genotyped: SampleIndex
    family: str
    dispersion: str | float
    options: dict[str, Any]
    """The method's own arguments that were given."""
    published: bool = False
    """Whether to build the law as the paper's Table S1 has it, even where that is not calibrated."""

    @property
    def n_file(self) -> int:
        return len(self.genotyped.ids)

    @property
    def has_residuals(self) -> bool:
        return "residuals" in self.options

    def positions(self, listed: SampleIndex, where: object) -> np.ndarray:
        """For each genotyped sample, its place in another file's list, or -1."""
        return listed.find(self.genotyped, where, "the genotypes")


class TraitModel:
    """A trait's scorers. `build` takes one of `chromosomes`, or None for the fit that serves all others."""

    def __init__(
        self, trait: Trait, build: Callable[[str | None], Scorer], chromosomes: frozenset[str] = frozenset()
    ) -> None:
        self.name = trait.name
        self.used = trait.used
        self._build = build
        self._chromosomes = chromosomes
        self.cases = (
            int(np.count_nonzero(np.bincount(trait.samples, trait.y))) if np.isin(trait.y, (0, 1)).all() else None
        )
        self.facts: dict[str, float] = {}
        self._recent: dict[str | None, Scorer] = {}

    def scorer(self, chromosome: str) -> Scorer:
        key = plain if (plain := plain_chromosome(chromosome)) in self._chromosomes else None
        with _lock:
            if key not in self._recent:
                # Files run chromosome by chromosome, so two fits are enough to keep.
                self._recent = dict(list(self._recent.items())[-1:]) | {key: self._build(key)}
            return self._recent[key]


def _always(scorer: Scorer, _chromosome: str | None) -> Scorer:
    return scorer


def constant_model(trait: Trait, scorer: Scorer) -> TraitModel:
    return TraitModel(trait, partial(_always, scorer))
