"""Genotypes, and the programs that write them."""

import shutil
import subprocess

import numpy as np
import pytest


def tool(folder, name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    subprocess.run([name, *map(str, arguments)], check=True, capture_output=True, cwd=folder)


def write_vcf(path, records, contigs=("1",)):
    """Each record is a chromosome, a FORMAT and the samples' cells."""
    ids = [f"s{k}" for k in range(len(records[0][2]))]
    lines = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in contigs)]
    lines += [
        f'##FORMAT=<ID={name},Number=1,Type={kind},Description="">'
        for name, kind in (("GT", "String"), ("DS", "Float"))
    ]
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]))
    for k, (chromosome, form, cells) in enumerate(records):
        lines.append("\t".join([f"{chromosome}\t{k + 1}\tv{k}\tA\tG\t.\t.\t.\t{form}", *cells]))
    path.write_text("\n".join(lines) + "\n")
    return ids


def calls(genotypes):
    return [("1", "GT", np.array(["0/0", "0/1", "1/1"])[column]) for column in genotypes.T]
