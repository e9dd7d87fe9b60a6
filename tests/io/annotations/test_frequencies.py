import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.io.annotations.frequencies import Frequencies

FORMS = {
    "REGENIE": "1:5:A:G 0.999 0\nrs2 2e-4 1\nrs3 NA 0\n",
    "commas": "1:5:A:G,0.999\nrs2,0.0002\n",
    "decimal commas": "1:5:A:G;0,999\nrs2;0,0002\n",
    "plink2": "#CHROM\tID\tREF\tALT\tALT_FREQS\tOBS_CT\n1\t1:5:A:G\tA\tG\t0.999\t10\n1\trs2\tA\tG\t0.0002\t10\n",
    "a table": "id,AF\nchr1:5:G:A,0.001\nrs2,0.0002\nrs2,0.0001\nrs3,\n",
    "places": "chr\tpos\tref\talt\tid\taf\n1\t5\tA\tG\t.\t0.999\n2\t9\tC\tT\trs2\t0.0002\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_minor_allele_frequencies(form, tmp_path):
    (file := tmp_path / "frequencies.txt").write_text(FORMS[form])
    found = Frequencies(file).of([("rs1", "1:5:A:G"), ("rs2",), ("rs3",)])
    np.testing.assert_allclose(found, [0.001, 0.0002, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [("rs1 5\n", "from 0 to 1"), ("rs1 0.1\nrs2 x\n", "rs2 x"), ("id\tcount\nrs1\t3\n", "no column")],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (file := tmp_path / "frequencies.txt").write_text(text)
    with pytest.raises(ps.InputError, match=message):
        Frequencies(file)
