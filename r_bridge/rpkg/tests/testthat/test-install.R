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

test_that("pip is given files or a URL, and never a name to look up", {
  expect_error(pip_requirement("pyspacrt", "all"), "neither a file")
  expect_identical(pip_requirement("git+file:///a/b", NULL), "pyspacrt @ git+file:///a/b")
  source <- copy_of_bundled_source()
  on.exit(unlink(source, recursive = TRUE))
  needed <- c("pyproject.toml", "README.md", "LICENSE", "pyspacrt/_from_r/__init__.py", "r_bridge/rpkg/R/wire.R")
  expect_true(all(file.exists(file.path(source, needed))))
  expect_identical(pip_requirement(source, "all"), paste0(normalizePath(source), "[all]"))
})
