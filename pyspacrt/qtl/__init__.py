"""cis-QTL mapping: each gene's expression against the variants near its start. docs/qtl_methods.md defines the tests.

`inputs` gives each cell type's donors and expression, and `plan` cuts the genes into blocks. A block's variants are
adjusted for the covariates once (`adjusted_variants`). Each gene then has a null model (`null_model`), scores (`pairs`)
and their tails (`permutation`); and from those a p-value of its own and its independent `signals`. `differences`
compares cell types. `job` runs a block, and `finish` makes the tables.
"""
