import math

from pyspacrt.tails.result import format_pvalue


def test_a_pvalue_under_the_smallest_float_is_printed_from_its_logarithm():
    assert format_pvalue(math.log(2.5) - 1000 * math.log(10)) == "2.5e-1000"
    assert format_pvalue(-math.inf) == "0"
