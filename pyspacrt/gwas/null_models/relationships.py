"""The genetic relationship matrix (GRM) of a trait's samples, from the option `grm` in any of its forms.

The mixed models and SPAGRM call `relatives` before they fit. The imports are local, so that the other methods do not
load the sparse solvers.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.method_interface import Context
from pyspacrt.io.samples.sample_ids import SampleIndex

if TYPE_CHECKING:
    from pyspacrt.io.samples.grm import Relationships

_SYMMETRY_TOLERANCE = 1e-8
_LEAST_REPAIR = 1e-6
"""A smaller change in a GRM's entry is rounding."""


def relatives(trait: Trait, context: Context, must_be_definite: bool = True) -> tuple[Trait, Any]:
    """The trait cut down to the samples in the GRM, and their matrix, which is None if no GRM was given.

    The matrix is samples x samples in the order of the genotype file, and is dense or sparse, whichever is quicker.
    With `must_be_definite`, one that is not positive semi-definite is refused.
    """
    from pyspacrt.io.samples.grm import read_grm
    from pyspacrt.io.samples.kinship import as_relationships, is_pair_table, read_pair_tables
    from pyspacrt.models import mixed

    grm = context.options.get("grm")
    if grm is None:
        return trait, None
    is_file = isinstance(grm, str | Path)
    is_pairs = is_file and is_pair_table(grm)
    if is_pairs:
        listed = read_pair_tables(grm, context.genotyped)
    elif is_file:
        listed = read_grm(grm)
    else:
        listed = _from_memory(grm, context)
    trait, kinship = _in_common(trait, listed, context)

    # A table of pairs is read on the scale of relationships. An imported model's variance component is on the scale of
    # the matrix that it was fitted with.
    keeps_scale = is_pairs or "null_model" in context.options
    if context.safeguards.matches_relatives and not keeps_scale:
        kinship = as_relationships(kinship, grm if is_file else "grm")
    if context.options.get("repair_grm"):
        given, kinship = kinship, mixed.repaired(kinship)
        _warn_of_repair(trait.name, changes=kinship.diagonal() - given.diagonal())
    if must_be_definite:
        mixed.require_semidefinite(kinship)
    return trait, kinship


def _warn_of_repair(trait: str, changes: np.ndarray) -> None:
    """Say how far a repair moved the GRM. It adds a positive semi-definite matrix, whose largest entries are on the
    diagonal, so the diagonal's `changes` bound all others."""
    n_changed = np.count_nonzero(changes > _LEAST_REPAIR)
    if n_changed:
        warnings.warn(
            f"Trait {trait!r}: repairing the GRM changed the entries of {n_changed:,} samples, "
            f"by up to {changes.max():.2g}.",
            stacklevel=2,
        )


def _from_memory(grm: Any, context: Context) -> "Relationships":
    """A GRM that was given as an object. One without labels has a row for each genotyped sample, in their order."""
    from scipy import sparse

    from pyspacrt.io.samples.grm import Relationships

    labels = None
    if isinstance(grm, Relationships):
        labels = grm.samples
        grm = grm.matrix
    elif hasattr(grm, "iloc"):  # a DataFrame
        labels = grm.index
    if hasattr(grm, "sparse"):  # a DataFrame of sparse columns
        grm = grm.sparse.to_coo()
    elif hasattr(grm, "iloc"):
        grm = np.asarray(grm)

    matrix = sparse.csc_array(grm, dtype=float) if sparse.issparse(grm) else _checks.floats("grm", grm)
    samples = list(context.genotyped.keys if labels is None else labels)
    is_square = matrix.shape == (len(samples), len(samples))
    if not (is_square and abs(matrix - matrix.T).max() <= _SYMMETRY_TOLERANCE):
        raise InputError("grm must be a symmetric matrix with one row for each genotyped sample, or a path.")
    return Relationships(samples, None, matrix)


def _in_common(trait: Trait, listed: "Relationships", context: Context) -> tuple[Trait, Any]:
    """The trait and the matrix, each cut down to the samples that both have."""
    from pyspacrt.models.relatedness import in_best_form

    grm_row = context.positions(SampleIndex(listed.samples, listed.families), "the GRM")
    trait = trait.only(grm_row[trait.samples] >= 0, "not in the GRM")
    if trait.y.size == 0 or trait.is_constant:
        raise InputError("too few of its samples are in the GRM; check that the IDs match.")

    rows = grm_row[np.unique(trait.samples)]
    is_whole_matrix = np.array_equal(rows, np.arange(len(listed.samples)))
    if is_whole_matrix:  # That needs no copy.
        return trait, in_best_form(listed.matrix)
    return trait, in_best_form(listed.matrix[rows][:, rows])
