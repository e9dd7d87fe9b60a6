import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.io.results.files import read_table, write_table
from pyspacrt.io.tables.table import Table

CLEAN = pd.DataFrame(
    {"id": ["007", "7", "NA", "Zoë"], "age": [1.5, np.nan, -2.25, 1e-5], "site": ["1_1", "b", "b", "c"]}
)
CSV = CLEAN.to_csv(index=False, na_rep="NA")


def workbook():
    out = io.BytesIO()
    CLEAN.to_excel(out, index=False, startrow=2)
    return out.getvalue()


FORMS = {
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CSV.encode("utf-16-le"),
    "code page": CSV.replace("\n", "\r\n").encode("cp1252"),
    "mixed encodings": CSV.replace("site", "site,né")
    .replace("\n", ",\n")
    .replace("né,", "né")
    .encode()
    .replace(b"\xc3\xa9", b"\xe9"),
    "decomposed accents": unicodedata.normalize("NFD", CSV).encode(),
    "spaces": CSV.replace(",", "   ").encode(),
    "semicolons": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=",").encode(),
    "header case": CSV.replace("id,age,site", " ID , Age,SITE ").replace(",b", ", b ").encode(),
    "empty rows": ("\n" + CSV.replace("\n", "\n,,\n\n")).encode(),
    "title": ("Samples, as of May,,\nsecond line\n" + CSV).encode(),
    "excel hint": ("sep=;\n" + CSV.replace(",", ";")).encode(),
    "write.csv": CLEAN.to_csv(quoting=2).encode(),
    "write.table": CLEAN.to_csv(sep=" ", index_label=False, na_rep="NA").encode(),
    "trailing separators": CSV.replace("\n", ",,\n").encode(),
    "gzip": gzip.compress(CSV.encode()),
    "xlsx": workbook(),
}


def read(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    table = Table(tmp_path / "table", ["id", "age"])
    return table.read([table.column("id")], [table.column(name) for name in ("age", "site")])


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(tmp_path, form):
    pd.testing.assert_frame_equal(
        read(tmp_path, FORMS[form]).reset_index(drop=True).set_axis(CLEAN.columns, axis=1), CLEAN, check_dtype=False
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("id,age,site\n", "no rows"),
        ('id,age,site\na,"1,234",x\n', "line 2.*ambiguous"),
        ("id;age;site\na;1.234;x\n", "line 2.*ambiguous"),
        ("id;age;site\na;1,5;x\nb;2.5;x\n", "line 3.*decimal point"),
        ("id,age,site\na,1,x\nb,2,x\nc,3\n", "line 4 has 2 fields"),
        ("id,age,site\na,1,x\nb,2,x\nc,3,x,9\n", "line 4 has 4 fields"),
        ("id,age,site\n,1,x\n", "empty on line 2"),
        ("id,age,AGE,site\na,1,2,x\n".replace("age", "Age"), "2 columns named"),
        ("id,age,site\n" + "".join(f"s{k},{k},x\n" for k in range(20)) + "t,old,x\n", "line 22.*not a plain number"),
    ],
)
def test_ambiguous_and_broken_files_name_the_cause(tmp_path, content, words):
    with pytest.raises(ps.InputError, match=words):
        read(tmp_path, content.encode())


@pytest.mark.parametrize(
    ("content", "age"),
    [
        ("id;age;site\na;74.624;0,5\n", 74624),
        ("id;age;site\na;74.624;0.5\n", 74.624),
        ("id;age;site\na;74,624;x\n", 74.624),
        ("id\tage\tsite\na\t74.624\t0,5\n", 74624),
        ("id\tage\tsite\na\t74,624\t0.5\n", 74624),
        ("id\tage\tsite\na\t74.624\t1,2\nb\t1\tx,y\n", 74.624),
        ("id,age,site\na,74.624,x\n", 74.624),
    ],
)
def test_other_columns_settle_whether_a_mark_groups_thousands(tmp_path, content, age):
    assert read(tmp_path, content.encode())["age"].iloc[0] == age


def test_levels_that_look_alike_are_merged_or_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="'BONN' and 'Bonn'"):
        frame = read(tmp_path, "id,age,site\na,1,Bonn\nb,2,BONN\nc,3,rep\u00a0A\nd,4,rep A\n".encode())
    assert list(frame["site"]) == ["Bonn", "BONN", "rep A", "rep A"]


def test_long_files_cross_chunks_with_their_line_numbers(tmp_path):
    lines = ["id,age,site"] + [f"s{k},{k},x" if k % 5000 else f'"s{k}",{k},"x\ny"' for k in range(1, 13_000)]
    frame = read(tmp_path, "\n".join(lines).encode())
    assert list(frame["age"]) == list(range(1, 13_000)) and frame.index[-1] == 13_002


def test_results_survive_the_round_trip_and_are_no_formulas(tmp_path):
    frame = pd.DataFrame(
        {"id": ["=1+1", "'=x", "-", "NA", 'a\t"b', "007", "@x"], "z": [-1.5, np.nan, np.inf, 1e-300, 0, 1, 2]}
    )
    write_table(tmp_path / "t.tsv", [frame[:3], frame[3:]])
    assert not any(line[0] in "=@" for line in (tmp_path / "t.tsv").read_text().splitlines())
    pd.testing.assert_frame_equal(next(read_table(tmp_path / "t.tsv")), frame, check_dtype=False)


def test_the_quick_path_for_long_tables_reads_what_float_reads(tmp_path):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=30_000) * 10.0 ** rng.integers(-25, 20, 30_000)
    cells = [form % x for x, form in zip(numbers.tolist(), ["%r", "%.5f", "%.17e", "%g", "%.3E"] * 6000, strict=True)]
    cells[:8] = "NA", "", "1.", "-.5", "+2", " 3 ", "1e5", "-inf"
    lines = [f"NA{k},{cell},{k % 3}" for k, cell in enumerate(cells)]
    frame = read(tmp_path, "\n".join(["id,age,site", *lines]).encode())
    assert np.array_equal(frame["age"], [np.nan, np.nan, *map(float, cells[2:])], equal_nan=True)
    assert frame["id"][2] == "NA0" and np.isfinite(Table(tmp_path / "table")._fields.plain_numbers(1)).mean() > 0.4
    for bad, words in (("x,-,1", "line 30002"), ("x,1_0,1", "line 30002"), ("x,1", "2 fields")):
        with pytest.raises(ps.InputError, match=words):
            read(tmp_path, "\n".join(["id,age,site", *lines, bad]).encode())
