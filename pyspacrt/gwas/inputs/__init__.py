"""A GWAS's genotypes, phenotypes and lists, checked and lined up."""
