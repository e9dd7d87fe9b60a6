"""Meta-analysis of GWAS, and of replicate screens."""
