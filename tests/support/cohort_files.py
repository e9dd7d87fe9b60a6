"""A small cohort, and its genotypes in several formats."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps

RNG, N, M = np.random.default_rng(1), 300, 40


IDS = np.array([str(k) for k in RNG.permutation(N) + 1])


G = np.where(RNG.random((N, M)) < 0.03, np.nan, RNG.binomial(2, np.linspace(0.01, 0.6, M), (N, M)))


PEOPLE = pd.DataFrame(
    {
        "y": RNG.binomial(1, 1 / (1 + np.exp(3.5 - 2.5 * np.nan_to_num(G[:, -1], nan=1)))),
        "height": RNG.normal(size=N).round(4),
        **{f"PC{k}": RNG.normal(size=N).round(4) for k in (1, 2, 3)},
    },
    index=pd.Index(IDS, name="IID"),
)


CALLS = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(G, nan=3).astype(int)]


CHROMOSOMES = np.repeat(["1", "2"], M // 2)


def write_vcf(path, records, ids=IDS, fields="GT"):
    """Each record is a chromosome, a number and the samples' cells."""
    kinds = {"GT": ("1", "String"), "DS": ("A", "Float"), "GP": ("G", "Float")}
    lines = ["##fileformat=VCFv4.3", *(f"##contig=<ID={name}>" for name in dict.fromkeys(own[0] for own in records))]
    lines += [f'##FORMAT=<ID={name},Number={size},Type={kind},Description="">' for name, (size, kind) in kinds.items()]
    lines.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]))
    lines += [f"{name}\t{k + 1}\trs{k}\tA\tG\t.\t.\t.\t{fields}\t" + "\t".join(cells) for name, k, cells in records]
    path.write_text("\n".join(lines) + "\n")
    return path


def tool(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def run(genotypes, people=PEOPLE, **options):
    return ps.run_gwas(genotypes, people["y"], people[["PC1"]], **options)


def stored(folder):
    return ps.read_run(folder).results


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_dtype=False, rtol=1e-7)


@pytest.fixture(scope="session")
def vcf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    PEOPLE.to_csv(folder / "people.csv")
    return write_vcf(folder / "all.vcf", [(CHROMOSOMES[k], k, CALLS[:, k]) for k in range(M)])
