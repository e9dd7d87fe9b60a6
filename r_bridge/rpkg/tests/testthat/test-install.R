test_that("the install helper looks through a shim, and names a Python that will not do", {
  expect_error(install_pyspacrt(".", envname = tempfile(), python = "no-such-python"), "no-such-python.*3.11 or later")
  skip_on_os("windows")
  skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")
  real <- reticulate::py_config()$python
  shim <- tempfile()
  writeLines(c("#!/bin/sh", paste("exec", shQuote(real), '"$@"')), shim)
  Sys.chmod(shim, "755")
  expect_equal(normalizePath(describe_python(shim)$executable), normalizePath(real))
})
