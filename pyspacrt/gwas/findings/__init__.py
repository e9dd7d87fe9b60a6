"""What is read from a GWAS's results: its lead variants, uneven missing calls, and a tally of all its tests."""
