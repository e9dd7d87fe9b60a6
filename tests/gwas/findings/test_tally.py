import numpy as np
import pandas as pd

from pyspacrt.gwas.findings.tally import Tally


def histogram_of(frequencies, statuses):
    columns = {"trait": "y", "chromosome": "1", "id": "rs1", "neg_log_10_p_value": 0.0, "status": statuses}
    frame = pd.DataFrame(columns | {"effect_allele_frequency": frequencies})
    tally = Tally({})
    tally.add(tally.tests_of(frame.assign(base_pair_location=np.arange(len(frame)))))
    return tally.histogram("y")


def test_degenerate_tests_are_in_no_histogram():
    assert histogram_of([0.3] * 3, ["ok", "degenerate", "degenerate"])["weight"].sum() == 1


def test_a_band_is_that_of_the_minor_allele():
    histogram = histogram_of([0.0005, 0.9995, 0.02, 0.98, 0.3, 0.7], "ok")
    assert histogram[["effect_allele_frequency", "weight"]].to_numpy().tolist() == [[0, 2], [0.01, 2], [0.05, 2]]
