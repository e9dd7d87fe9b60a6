\name{read_run}
\alias{read_run}
\alias{write_report}
\alias{print.pyspacrt_study}
\alias{summary.pyspacrt_study}
\alias{plot.pyspacrt_study}
\title{A finished run}
\description{Opens the folder of a run from this or an earlier release, and prints, summarises, plots or reports a study.}
\usage{
read_run(folder)
write_report(study, path = "report.html")
\method{print}{pyspacrt_study}(x, ...)
\method{summary}{pyspacrt_study}(object, n = 10, ...)
\method{plot}{pyspacrt_study}(x, which = NULL, ..., engine = NULL)
}
\arguments{
\item{folder}{The run's \code{out} folder.}
\item{study, x, object}{From \code{read_run} or \code{\link{analyze_screen}}. \code{write_report} also takes
\link[=pyspacrt_table]{other results}.}
\item{path}{The HTML file to write. It needs no network.}
\item{n}{How many of the strongest results to show.}
\item{which}{Some of \code{"volcano"}, \code{"manhattan"}, \code{"qq"} and \code{"heatmap"}. By default, all that apply
but the heatmap.}
\item{...}{For \code{plot}, graphical parameters. ggplot2 takes \code{main}, \code{xlab}, \code{ylab}, \code{xlim} and \code{ylim}.}
\item{engine}{\code{"ggplot2"} or \code{"base"}. By default ggplot2, if it is installed and takes the parameters.}
}
\value{A study is a list of data frames. A screen has \code{results}, \code{calibration}, \code{power}, \code{assignments},
\code{cells}, \code{guide_effects}, \code{targets}, \code{guides} and \code{genes}, and if they were asked for \code{group_results},
\code{group_differences}, \code{group_shares} and \code{interactions}. A GWAS has \code{results} and \code{lead_variants}. It can be saved
with \code{saveRDS}. \code{write_report} returns its path, invisibly.

\code{plot} draws, and invisibly returns a ggplot object; under base graphics, the study. Layers can be added to a single
plot. Several stand side by side in one object.}
\examples{
if (pyspacrt_available()) {
  set.seed(1)
  target <- sample(c("non-targeting", "gene1", "gene2"), 900, replace = TRUE)
  counts <- matrix(rpois(20 * 900, 3), 20, dimnames = list(paste0("gene", 1:20), NULL))
  counts["gene1", target == "gene1"] <- rpois(sum(target == "gene1"), 1)
  folder <- tempfile()
  analyze_screen(counts, cells = data.frame(target), perturbation = "target",
    out = folder, report = FALSE, threads = 1)
  study <- read_run(folder)
  plot(study)
  write_report(study, tempfile(fileext = ".html"))
}
}
