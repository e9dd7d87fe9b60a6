"""The test of each gene against each target."""
