"""The interface of a method: it takes a `Trait` and a `Context`, and returns a `TraitModel` for each of its tests."""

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
from pyspacrt.io.samples.sample_ids import SampleIndex

_lock = threading.Lock()
"""Held while a scorer is looked up or built, so that two threads do not fit the same chromosome."""


@dataclass(frozen=True)
class Context:
    """The settings of a run that a method needs, beside its trait."""

    genotyped: SampleIndex
    """The samples of the genotype file."""
    family: str
    dispersion: str | float
    """A known negative-binomial dispersion, or how to estimate it: "two_step" or "joint"."""
    options: dict[str, Any]
    """Those of the method's arguments that were given, such as `grm` or `loco`."""
    published: bool = False
    """Whether to build the null distribution as Table S1 of Niu et al. has it, even where that is not calibrated."""
    safeguards: GeneticSafeguards = GeneticSafeguards()

    @property
    def n_file(self) -> int:
        """The number of samples in the genotype file."""
        return len(self.genotyped.ids)

    @property
    def has_residuals(self) -> bool:
        """Whether the trait's values are the residuals of a null model that was fitted elsewhere."""
        return "residuals" in self.options

    def positions(self, listed: SampleIndex, where: object) -> np.ndarray:
        """For each genotyped sample, its place in another file's list, or -1. `where` names that file in messages."""
        return listed.find(self.genotyped, where, "the genotypes")


class FittedTrait:
    """What a run's summary says of a trait's null model."""

    def __init__(self, trait: Trait) -> None:
        self.name = trait.name
        self.used = trait.used
        """How many samples are used, and how many were left out for each reason."""
        is_zero_or_one = np.isin(trait.y, (0, 1)).all()
        self.cases = np.unique(trait.samples[trait.y == 1]) if is_zero_or_one else None
        """The places in the genotype file of the samples with a 1. None unless all values are 0 or 1."""
        self.facts: dict[str, float] = {}
        """Estimates for the run's summary, such as a variance component."""


class TraitModel(FittedTrait):
    """A fitted trait, which gives the scorer for each chromosome.

    A leave-one-chromosome-out (LOCO) method has a fit for each of `chromosomes`, which is made when it is first needed.
    `build` makes the scorer of one of those or, given None, that of the fit which serves all other chromosomes.
    """

    def __init__(
        self, trait: Trait, build: Callable[[str | None], Scorer], chromosomes: frozenset[str] = frozenset()
    ) -> None:
        super().__init__(trait)
        self._build = build
        self.chromosomes = chromosomes
        self._recent: dict[str | None, Scorer] = {}
        """The last two scorers that were built. Files run chromosome by chromosome, so two are enough to keep."""

    def scorer(self, chromosome: str) -> Scorer:
        """The scorer for this chromosome's variants. It raises InputError if there is no usable fit."""
        left_out = self._left_out_for(chromosome)
        with _lock:
            if left_out not in self._recent:
                newest = list(self._recent.items())[-1:]
                self._recent = dict(newest)
                self._recent[left_out] = self._build(left_out)
            scorer = self._recent[left_out]
        if left_out is None and self.chromosomes:
            warnings.warn(
                f"Trait {self.name!r} has no LOCO fit for chromosome {chromosome}, "
                "so its whole-genome fit is used there.",
                stacklevel=2,
            )
        return scorer

    def _left_out_for(self, chromosome: str) -> str | None:
        """The one of `chromosomes` whose LOCO fit leaves this chromosome out, if there is one."""
        labels = list(chromosomes_holding(chromosome))
        if plain_chromosome(chromosome) == "Y":
            labels.append("X")  # Step 1 of REGENIE leaves X and Y out together.
        for label in labels:
            if label in self.chromosomes:
                return label
        return None


def _always(scorer: Scorer, _chromosome: str | None) -> Scorer:
    """Not a lambda, since models are pickled for other processes."""
    return scorer


def constant_model(trait: Trait, scorer: Scorer) -> TraitModel:
    """A model with the same scorer for all chromosomes."""
    return TraitModel(trait, partial(_always, scorer))
