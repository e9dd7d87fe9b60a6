"""What screens and GWAS share: blocks, threads, Dask, checkpoints and progress."""
