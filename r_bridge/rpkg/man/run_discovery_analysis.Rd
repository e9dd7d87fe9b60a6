\name{run_discovery_analysis}
\alias{run_calibration_check}
\alias{run_power_check}
\alias{run_discovery_analysis}
\title{sceptre's analyses, with saddlepoint p-values}
\description{These take the place of sceptre's functions of the same names. Only the test changes, to spaCRT. The pairs,
QC, formula, side, control group, gRNA integration strategy and multiple-testing correction are the object's.
\code{\link{analyze_screen}} also corrects the depth, and allows for noise between guides and samples.}
\usage{
run_calibration_check(sceptre_object, n_calibration_pairs = NULL,
  calibration_group_size = NULL, print_progress = TRUE, parallel = FALSE,
  n_processors = "auto", log_dir = tempdir(), output_amount = 1)
run_power_check(sceptre_object, output_amount = 1, print_progress = TRUE,
  parallel = FALSE, n_processors = "auto", log_dir = tempdir())
run_discovery_analysis(sceptre_object, output_amount = 1, print_progress = TRUE,
  parallel = FALSE, n_processors = "auto", log_dir = tempdir())
}
\arguments{
\item{sceptre_object}{One that has had \code{set_analysis_parameters}, and is held in memory. If it has not had
\code{assign_grnas} or \code{run_qc}, those run with their defaults.}
\item{n_calibration_pairs, calibration_group_size}{As in sceptre, which draws the negative-control pairs.}
\item{print_progress}{Whether an interactive session shows a progress bar.}
\item{parallel, n_processors}{Whether to use several threads, and how many. \code{"auto"} is all cores.}
\item{log_dir}{Where sceptre keeps its workers' logs. Threads need none, so nothing is written there.}
\item{output_amount}{2 adds the columns \code{z_orig}, \code{neg_log_10_p_value}, \code{tail} and \code{status}. 3 is
refused, since no resamples are drawn.}
}
\details{spaCRT approximates conditional resampling, whichever \code{resampling_mechanism} the object names. With
\code{resampling_approximation = "no_approximation"} its tail is computed exactly. The object keeps both settings, for
sceptre's own functions, so its \code{print} still shows them.

The fold changes are those of \code{\link{run_screen}}. sceptre's fitted means include the treated cells, which pulls a
large target's fold change towards 1.

These functions were checked with sceptre 0.99.0. Another version gets a warning, and a run stops if a slot is missing or
if it finds other cells for a pair than sceptre's QC did.}
\value{The \code{sceptre_object}, for sceptre's \code{get_result}, \code{print}, \code{plot} and
\code{write_outputs_to_directory}.}
\examples{
\dontrun{
sceptre_object <- sceptre_object |>
  pyspacrt::run_calibration_check() |>
  pyspacrt::run_power_check() |>
  pyspacrt::run_discovery_analysis()
plot(sceptre_object)
}
}
