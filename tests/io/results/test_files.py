import numpy as np
import pandas as pd

from pyspacrt.io.results.files import joined, read_table, write_table


def test_numbers_are_written_as_python_formats_them(tmp_path):
    rng = np.random.default_rng(0)
    edges = [0.0, 1.0, 0.1, 1e-4, 9.9999999999995e-5, 999999999999.7, 1e12, 1e22, 1e100, 5e-324, 1.7e308, np.inf, 0.5]
    values = np.r_[edges, 10.0 ** np.arange(-30, 30), rng.random(3000).round(4), 10 ** rng.uniform(-320, 308, 30_000)]
    values = np.r_[values, -values[1:], np.nan]
    write_table(tmp_path / "t.tsv", [pd.DataFrame({"x": values})])
    written = (tmp_path / "t.tsv").read_text().split()[1:]
    assert written[-1] == "NA" and written[: len(edges)] == [f"{value:.12g}" for value in edges]
    # A value within rounding of a tie may go either way in its twelfth digit.
    assert np.mean([text == f"{value:.12g}" for text, value in zip(written, values, strict=True)]) > 0.999
    np.testing.assert_allclose(np.array(written[:-1], dtype=float), values[:-1], rtol=5.01e-12)


def test_text_and_long_whole_numbers_come_back_unchanged(tmp_path):
    frame = pd.DataFrame(
        {"id": ["=1+1", "tab\there", 'é"', "x" * 500], "position": [1, -2, 10**14 + 1, 0], "is": [True, False] * 2}
    )
    write_table(tmp_path / "t.tsv", [frame[:1], frame[:0], frame[1:]])
    assert joined(read_table(tmp_path / "t.tsv")).to_dict("list") == frame.to_dict("list")
