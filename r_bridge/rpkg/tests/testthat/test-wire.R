skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")
echo <- function(x) call_python("echo", list(value = x))

test_that("NA, names, factors and one-element vectors survive", {
  values <- list(
    c(TRUE, NA, FALSE), c(1L, NA), c(1.5, NA, Inf), c("007", NA, "NA", "", "\u00e9\u4e2d"), 3L, "one", c(a = 1, b = 2),
    factor(c("b", NA, "a"), levels = c("b", "a", "unused")), ordered(c(2, 1)), matrix(1:6, 2), integer(0), NULL
  )
  for (x in values) expect_identical(echo(x), x)
  frame <- data.frame(`a b` = c(NA, 2L), f = factor(c("x", "y")), t = c("p", NA), row.names = c("r", "s"), check.names = FALSE)
  expect_identical(echo(frame), frame)
  expect_identical(echo(data.frame(x = 1)), data.frame(x = 1))
})

test_that("sparse matrices stay sparse, in any of Matrix's layouts", {
  x <- Matrix::sparseMatrix(i = c(3, 1), j = c(1, 2), x = c(2, 5), dims = c(1e5, 1e5))
  expect_identical(echo(x), x)
  small <- Matrix::sparseMatrix(i = c(2, 1), j = c(1, 2), x = c(2, 5), dimnames = list(c("a", "b"), NULL))
  expect_identical(echo(methods::as(small, "RsparseMatrix")), small)
  expect_identical(echo(small > 2)@x, c(0, 1))
})

test_that("rpy2 is never loaded", {
  echo(1)
  expect_false(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
})
