\name{run_screen}
\alias{run_screen}
\title{Test pairs of perturbations and genes}
\description{The test of \code{\link{analyze_screen}} alone, on assignments and covariates that are ready.}
\usage{
run_screen(counts, perturbations, covariates = NULL, pairs = NULL,
  formula = NULL, ...)
}
\arguments{
\item{counts}{Raw UMI counts with genes in rows; or a \code{sceptre_object} with assignments, which brings all else but
\code{pairs}.}
\item{perturbations}{0 or 1, or logical, with targets in rows.}
\item{covariates}{A data frame with one row a cell.}
\item{pairs}{A data frame with \code{response_id} and \code{grna_target}: names, or row numbers. By default, every pair.}
\item{formula}{Builds the covariates from their columns, as \code{~ log(umis) + batch}.}
\item{...}{Options, by name; they are listed below.}
}
% options of run_screen
\section{Options}{\describe{
\item{\code{gene_names, target_names}}{Labels for the genes and the targets of bare matrices.}
\item{\code{control_targets}}{The non-targeting targets. If given, each target is compared with the cells that have only
those, and not with all other cells.}
\item{\code{gene_sets}}{A GMT file, a table of \code{set}, \code{gene} and perhaps \code{weight}, or a dictionary of
each set's genes. The sets are then tested in place of the genes, and \code{response_id} names them. See
docs/questions.md.}
\item{\code{gene_fit = "pair"}}{With \code{control_targets}, "pair" fits the gene anew for each pair. "once" fits it on
the control cells, which is far faster; the table then has compact columns, and says in \code{gene_fit} which pairs were
refitted.}
\item{\code{test = "spacrt"}}{"spacrt", "gcm", "score" or "dcrt".}
\item{\code{transform = "none"}}{"none" tests raw counts. "log" tests log-normalised ones, which has more power for an
abundant gene that varies widely among cells. Fold changes are of raw counts either way.}
\item{\code{min_nonzero_trt = 0, min_nonzero_cntrl = 0}}{Pairs with fewer expressing cells get the status "filtered".}
\item{\code{fdr = 0.1}}{The level at which a q-value is significant.}
\item{\code{correction = "bh"}}{How q-values allow for the number of tests: "bh", "by", "bonferroni", "holm", "hochberg"
or "none".}
\item{\code{effect_size = "fitted"}}{"fitted" is a consistent fold change; "one_step" is observed over fitted counts, as
in 0.1.0.}
\item{\code{as_in}}{"0.2.0" gives that release's numbers. See docs/upgrading.md.}
\item{\code{dispersion = "two_step"}}{"two_step", "joint", or a known eta in Var = mean (1 + eta mean).}
\item{\code{alternative = "two-sided"}}{"two-sided", "less" or "greater". Each tail includes the observed value.}
\item{\code{two_sided = "double"}}{"double" is twice the smaller tail; "outward" is P(S >= |s|) + P(S <= -|s|).}
\item{\code{tail = "checked"}}{"checked" is the saddlepoint, replaced by the exact tail where it is wrong about a
p-value that could be under 0.01. The others are "saddlepoint" (Lugannani-Rice, unchecked), "barndorff_nielsen",
"exact", "auto", "monte_carlo" and "normal".}
\item{\code{fallback = "exact"}}{What a failed saddlepoint gives: the "exact" tail, "one", or the "gcm" test.}
\item{\code{rtol = 0.01}}{The relative width that an exact tail's bounds aim for.}
\item{\code{refine_below}}{P-values that are surely above this keep the saddlepoint. By default 0.01, or 0.05 with
"auto".}
\item{\code{n_resamples = 9999}}{The number of Monte Carlo draws.}
\item{\code{rng}}{A seed or a NumPy generator, for whatever is random.}
\item{\code{threads}}{The most threads to use. By default, all cores.}
\item{\code{memory}}{The memory budget, as "8G". By default 4G, or more if need be.}
\item{\code{progress}}{Whether to draw a progress bar. By default, on a terminal.}
}}
% end of options
\value{A data frame with one row a pair. Rows without names are numbered from 1.}
\examples{
if (pyspacrt_available()) {
  set.seed(1)
  target <- sample(c("non-targeting", "gene1", "gene2"), 900, replace = TRUE)
  counts <- matrix(rpois(20 * 900, 3), 20, dimnames = list(paste0("gene", 1:20), NULL))
  counts["gene1", target == "gene1"] <- rpois(sum(target == "gene1"), 1)
  run_screen(counts, rbind(knockout = target == "gene1"), threads = 1)[1:2, ]
}
}
