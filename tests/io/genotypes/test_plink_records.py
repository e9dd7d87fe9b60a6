"""The decoder of .pgen records, against pgenlib on files that plink2 wrote."""

import shutil
import subprocess

import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.io.genotypes.plink_records import PgenFile
from pyspacrt.io.genotypes.source import room_for_carriers

pgenlib = pytest.importorskip("pgenlib")
VARIANTS = 400


def haplotypes(rng, n):
    """Variants x people x 2. Many copy the last variant, or its mirror image, so that plink2 stores differences."""
    out = np.empty((VARIANTS, n, 2), int)
    for k in range(VARIANTS):
        fresh = rng.random((n, 2)) < rng.choice([0, 0.002, 0.02, 0.1, 0.5, 0.93, 0.998])
        like = [fresh, out[k - 1], 1 - out[k - 1]][rng.choice(3, p=[0.6, 0.25, 0.15]) if k else 0]
        out[k] = np.where(rng.random((n, 1)) < 0.01, fresh, like)
    return out


@pytest.fixture(scope="module", params=[(203, False), (203, True), (1024, True)], ids=str)
def pgen(request, tmp_path_factory):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not on PATH")
    (n, has_dosages), folder = request.param, tmp_path_factory.mktemp("pgen")
    rng = np.random.default_rng(n)
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += ['##FORMAT=<ID=DS,Number=1,Type=Float,Description="">']
    lines += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *(f"s{k}" for k in range(n))])]
    for k, pairs in enumerate(haplotypes(rng, n)):
        is_missing, is_phased, is_blurred = rng.random((3, n)) < [
            [rng.choice([0, 0.01, 0.99], p=[0.6, 0.35, 0.05])],
            [rng.choice([0, 0.5, 1])],
            [rng.choice([0, 0.01, 0.4, 1]) * has_dosages],
        ]
        dosages = np.clip(pairs.sum(axis=1) + is_blurred * rng.normal(0, rng.choice([0.02, 0.4]), n), 0, 2)
        cells = [
            "./.:." if missing else f"{a}{'/|'[int(phased)]}{b}:{dosage:.3f}"
            for (a, b), dosage, missing, phased in zip(pairs, dosages, is_missing, is_phased, strict=True)
        ]
        lines.append("\t".join([f"1\t{k + 1}\tv{k}\tA\tG\t.\t.\t.\tGT:DS", *cells]))
    (folder / "a.vcf").write_text("\n".join(lines) + "\n")
    command = ["plink2", "--vcf", folder / "a.vcf", *["dosage=DS"] * has_dosages, "--make-pgen", "--out", folder / "a"]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "a.pgen", n, has_dosages


def decoded(file, places, n, is_whole=True):
    found, room = [], room_for_carriers(n, 60)
    while len(found) < places.size:
        lists = file.carriers(places[len(found) :], np.ones(places.size - len(found), int), *room)
        for k, base in enumerate(lists.base):
            rows, values = lists.carriers(k)
            assert np.all(np.diff(rows.astype(int)) > 0) and (np.all(values != 0) or not is_whole)
            found.append(dense := np.full(n, base))
            dense[rows] += values
            assert (base == 2) == (np.sum(dense > 1) > np.sum(dense < 1))
    return np.array(found)


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("has_index", [True, False])
def test_every_kind_of_record_is_what_pgenlib_reads(pgen, step, has_index):
    path, n, has_dosages = pgen
    file = PgenFile(path, n, VARIANTS, np.empty(0, int))
    types = file._index(0).types
    assert set(types & 7) == {0, 1, 2, 3, 4, 6, 7} and set(types & 0x10) == {0, 0x10}
    assert set(types & 0x60) >= ({0, 0x20, 0x60} if has_dosages else {0})  # pgenlib's route gives the fourth kind.
    file._index_form |= 0 if has_index else 0x08
    places, expected = np.arange(step - 1, VARIANTS, step), np.empty((VARIANTS, n))
    reader = pgenlib.PgenReader(bytes(path))
    for k, row in enumerate(expected):
        reader.read_dosages(k, row)
    np.testing.assert_array_equal(decoded(file, places, n), np.where(expected < 0, np.nan, expected)[places])


def test_a_damaged_record_gives_genotypes_or_a_clear_error(pgen, tmp_path):
    path, n, _ = pgen
    whole, rng, errors = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0), 0
    for k in range(150):
        data = whole.copy()
        data[rng.integers(20, whole.size, 10)] = rng.integers(256, size=10)
        (damaged := tmp_path / f"{k}.pgen").write_bytes(data.tobytes())
        try:
            genotypes = decoded(PgenFile(damaged, n, VARIANTS, np.empty(0, int)), np.arange(VARIANTS), n, False)
            assert 0 <= np.nanmin(genotypes) <= np.nanmax(genotypes) <= 2
        except ps.InputError as error:
            errors += 1
            assert "truncated" in str(error)
    assert errors > 0
