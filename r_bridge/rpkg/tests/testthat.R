library(testthat)
library(pyspacrt)

# Where a Python has been named, failing to load it must not pass as a skip.
stopifnot(!nzchar(Sys.getenv("RETICULATE_PYTHON")) || pyspacrt_available())
test_check("pyspacrt")
