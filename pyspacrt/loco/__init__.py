"""Leave-one-chromosome-out (LOCO) polygenic predictions: step 1 of a two-step GWAS. See docs/loco_methods.md.

`responses` turns each trait into a residual, and deals the samples into folds. `segments` cuts the genome into the
job's blocks. In each, `block_regression` predicts every fold from the others under several priors. `stacking` then
weighs those predictions, and `finish` writes them in REGENIE's layout.
"""
