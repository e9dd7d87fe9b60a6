from pyspacrt.report.digest import status_line


def test_a_tail_that_stood_in_for_the_saddlepoint_is_no_failure():
    counts = {"ok": 1000, "out_of_range": 3, "fit_failed": 2, "no_saddlepoint": 1, "filtered": 0}
    assert status_line(counts) == "1,004 ok, 2 fit_failed"
