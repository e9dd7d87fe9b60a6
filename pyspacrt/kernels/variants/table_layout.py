"""The layout of the arrays that `carrier_sums` reads and writes.

A *field* is a quantity with one value for each sample and trait. A *lane* is one position in a vector register. With
several traits, each takes one lane, and a *group* is the traits that fill one vector. A single trait has one group of
one lane.
"""

from typing import NamedTuple

import numpy as np

SCORE = 0
"""The field of the samples' score residuals."""
MEMBER = 1
"""1 for a sample that the trait uses, and otherwise 0."""
INFORMATION = 2
"""The weight w of the fit on the covariates: the variance of the sample's score."""
EXTRA = 3
"""Whatever else a scorer needs summed against the squared genotypes, such as a third absolute moment."""
CASE = 4
"""1 for a case of a binary trait, and otherwise 0."""
FIELDS = 5
"""How many fields there are. With several traits, each field is a vector of them."""
LONE_FIELDS = 8
"""A single trait's fields are padded to this many, so that they fill whole vectors themselves."""
POWERS = 3
"""The fields are summed against g, g^2 and g^3."""
FIELDS_OF_POWER = (
    (SCORE, MEMBER, INFORMATION, CASE),
    (MEMBER, INFORMATION, EXTRA),
    (INFORMATION,),
)
"""For g, g^2 and g^3, the fields whose sums the scorers use. The sum of any other may be left at 0."""


class Tables(NamedTuple):
    """The dense factor of the product: some traits' fields and their shared design. All floats are of one type."""

    fields: np.ndarray
    """Groups x samples x (FIELDS x lanes). For a single trait, 1 x samples x LONE_FIELDS."""
    traits: int
    level: np.ndarray
    """Each sample's level of the covariates' widest factor."""
    levels: int
    columns: np.ndarray
    """Samples x the other covariates, in two or more whole vectors. They are taken two or three vectors at a time."""


class Products(NamedTuple):
    """The sums over each variant's carriers, with g the genotype, w the weight and x a covariate."""

    powers: np.ndarray
    """Sums of g^k times each field: variants x groups x POWERS x the width of `Tables.fields`."""
    by_level: np.ndarray
    """Sums of g w: variants x groups x levels x lanes. It has the tables' precision. With one level it stays 0."""
    by_column: np.ndarray
    """Sums of g w x: variants x (groups x lanes) x columns."""
