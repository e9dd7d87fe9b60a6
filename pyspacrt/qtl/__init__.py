"""cis-QTL mapping: each gene's expression against the variants near its start. docs/qtl_methods.md defines the tests.

`inputs` gives each cell type's donors and expression, and `plan` cuts the genes into blocks. A block's variants are
adjusted for the covariates once (`adjusted_variants`). Each gene then has a `null_model`, scores (`pairs`), their tails
(`permutation`) and `effects`; and from those its own p-value (`linkage`) and `signals`. `differences` compares cell
types. `job` runs a block, `rows` holds its results, and `finish` makes the tables.
"""
