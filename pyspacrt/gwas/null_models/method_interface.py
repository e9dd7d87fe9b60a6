"""What a method is given, and what it returns."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.people.sample_ids import SampleIndex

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
    safeguards: GeneticSafeguards = GeneticSafeguards()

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
        self.chromosomes = chromosomes
        self.cases = np.unique(trait.samples[trait.y == 1]) if np.isin(trait.y, (0, 1)).all() else None
        """Their places in the genotype file."""
        self.facts: dict[str, float] = {}
        self._recent: dict[str | None, Scorer] = {}

    def scorer(self, chromosome: str) -> Scorer:
        # Step 1 of REGENIE leaves X and Y out together.
        holding = (*chromosomes_holding(chromosome), *["X"] * (plain_chromosome(chromosome) == "Y"))
        key = next((label for label in holding if label in self.chromosomes), None)
        with _lock:
            if key not in self._recent:
                # Files run chromosome by chromosome, so two fits are enough to keep.
                self._recent = dict(list(self._recent.items())[-1:])
                self._recent[key] = self._build(key)
            scorer = self._recent[key]
        if key is None and self.chromosomes:
            warnings.warn(
                f"Trait {self.name!r} has no LOCO fit for chromosome {chromosome}, "
                "so its whole-genome fit is used there.",
                stacklevel=2,
            )
        return scorer


def _always(scorer: Scorer, _chromosome: str | None) -> Scorer:
    return scorer


def constant_model(trait: Trait, scorer: Scorer) -> TraitModel:
    return TraitModel(trait, partial(_always, scorer))
