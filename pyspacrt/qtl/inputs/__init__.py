"""Expression, covariates and positions, read and lined up with the genotyped donors."""
