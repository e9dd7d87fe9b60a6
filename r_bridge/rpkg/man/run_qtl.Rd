\name{run_qtl}
\alias{run_qtl}
\title{Map cis-QTLs}
\description{Tests each gene against the variants near its start, from pseudobulk or from single cells. Each gene gets a
lead variant, a p-value that allows for linkage, and a q-value.}
\usage{
run_qtl(genotypes, expression, covariates = NULL, ...)
}
\arguments{
\item{genotypes}{A PLINK prefix, the path of a genotype file, or several of those.}
\item{expression}{The phenotype BED of tensorQTL or jaxQTL, as a path or a data frame; or a named list with one for each
cell type. With \code{genes}, it may be a matrix of genes by donors, or cells: a \code{SingleCellExperiment}, a Seurat
object, an \file{.h5ad} file, or a matrix of genes by cells with \code{cells}.}
\item{covariates}{A table or its path, with the donors in its rows or in its columns; or the names of the cells' columns.}
\item{...}{Options, by name; they are listed below.}
}
% options of run_qtl
\section{Options}{\describe{
\item{\code{categorical}}{Numeric covariates that are labels.}
\item{\code{genes}}{A GTF, or a table of the genes' start sites. By default: the BED's positions.}
\item{\code{family = "negative_binomial"}}{negative_binomial or poisson for counts, and gaussian for normalised values.
One of negative_binomial, poisson, gaussian.}
\item{\code{cis_distance = 1e+06}}{The greatest distance of a variant from a gene's start.}
\item{\code{expression_pcs = 0}}{Add so many principal components of expression as covariates.}
\item{\code{offset}}{The covariate to add to the log mean of counts, or none. By default: the log library size.}
\item{\code{grm}}{The GRM: GCTA's prefix, SAIGE's .mtx, plink2's .rel, or a table of related pairs such as a .kin0.}
\item{\code{repair_grm = FALSE}}{Zero the GRM's negative eigenvalues.}
\item{\code{donor}}{The cells' column of donor IDs. By default: donor or donor_id.}
\item{\code{cell_type}}{The cells' column of cell types. By default: all cells together.}
\item{\code{cells}}{A table of barcodes, with further columns of the cells.}
\item{\code{layer}}{The AnnData layer with raw counts.}
\item{\code{min_cells = 1}}{A donor needs so many cells of a type.}
\item{\code{fdr = 0.05}}{The level at which a gene's q-value is significant.}
\item{\code{max_signals = 10}}{The most independent signals of one gene.}
\item{\code{max_p}}{Keep only the pairs with a smaller p-value. The genes' p-values still rest on all. By default: every
row.}
\item{\code{tail = "saddlepoint"}}{checked compares small p-values with the exact tail, which is slow; normal is the
t-test. One of saddlepoint, checked, normal.}
\item{\code{seed = 0}}{Seeds the draws that measure linkage.}
\item{\code{min_maf = 0}}{Filter variants with a lower minor allele frequency.}
\item{\code{min_mac = 0}}{Filter variants with fewer minor alleles.}
\item{\code{max_missing = 1}}{Filter variants with a larger share of missing calls.}
\item{\code{ref_last = FALSE}}{The BGEN file has the reference allele last.}
\item{\code{sample}}{The BGEN files' .sample file. By default: the one beside each, or its own IDs.}
\item{\code{region}}{Test only these variants, as 2 or 2:1000-5000.}
\item{\code{variants}}{Test only the variants listed here, by ID or as 1:1000:A:G.}
\item{\code{exclude}}{Do not test the variants listed here.}
\item{\code{pass_only = FALSE}}{Test only the records of a VCF or BCF whose FILTER is PASS or empty.}
\item{\code{keep}}{Use only the samples listed here, by IID or by FID and IID.}
\item{\code{remove}}{Leave out the samples listed here.}
\item{\code{out}}{The output folder. An unfinished run there resumes.}
\item{\code{format = "tsv"}}{How result tables are stored. One of tsv, parquet.}
\item{\code{overwrite = FALSE}}{Replace the results in the output folder.}
\item{\code{report = TRUE}}{Write report.html and the plots in the output folder.}
\item{\code{threads}}{The most threads to use. By default: all cores.}
\item{\code{memory}}{The memory budget, as 8G. By default: 4G, or more if need be.}
\item{\code{scheduler}}{Run on the Dask cluster at this address.}
\item{\code{shard}}{Do one of N parts; then run \code{pyspacrt merge}.}
\item{\code{progress}}{Whether to draw a progress bar. By default: on a terminal.}
}}
% end of options
\value{A study: a list of the data frames \code{genes}, \code{results} (every pair), \code{signals}, \code{calibration}
and, with cell types, \code{differences}. It prints its summary, and \code{\link{write_report}} draws it.}
\examples{
\dontrun{
qtl <- run_qtl("donors.pgen", cells, c("age", "sex"), genes = "gencode.gtf.gz",
  donor = "donor_id", cell_type = "cell_type", expression_pcs = 10)
subset(qtl$genes, significant)
}
}
