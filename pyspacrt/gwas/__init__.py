"""Genome-wide association: the score test of each of many variants against each trait. See docs/methods.md.

`inputs` gives the traits and covariates, `null_models` fits each trait once, `scoring` tests the variants, and
`findings` summarises the results. `passes` plans the memory, `job` runs the blocks, and `rows` makes their table.
"""
