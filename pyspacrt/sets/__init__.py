"""Tests of sets of rare variants: burden, SKAT, SKAT-O, ACAT-V and their Cauchy combination. See docs/set_methods.md.

`definitions` reads the sets, `plan` finds their variants in the genotypes, and `job` runs them in blocks. For one set,
`rows` chooses the variants of each mask, `columns` codes them, and `one_set` tests them, with `combine` and
`skewed_tails` for the null distributions.
"""
