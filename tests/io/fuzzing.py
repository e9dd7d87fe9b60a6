"""Damaged files for each reader. Each must end in a result, or an InputError that names the file.

For a longer search: python -m tests.io.fuzzing COUNT [SEED]
"""

import faulthandler
import gzip
import random
import re
import resource
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import anndata
import bgen
import numpy as np
import pandas as pd
import pgenlib
import zstandard
from scipy import sparse

from pyspacrt import InputError
from pyspacrt.io import r_wire
from pyspacrt.io.annotations import gene_sets, gtf, masks, variant_sets
from pyspacrt.io.counts import cellranger
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.labels import gem_wells
from pyspacrt.io.counts.matrix import Selection
from pyspacrt.io.genotypes.formats import open_genotypes
from pyspacrt.io.genotypes.plink import PlinkSource
from pyspacrt.io.genotypes.source import VariantFilter
from pyspacrt.io.results.files import read_table, write_table
from pyspacrt.io.samples import grm, ibd, kinship, regenie
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.frames import open_table
from pyspacrt.meta.inputs import open_summary
from pyspacrt.screen.inputs.counts_check import checked_pieces

SECONDS_AN_INPUT, SPARE_MEMORY = 60, 1 << 30
TOKENS = [
    *(b"", b"0", b"-1", b"1e400", b"nan", b"inf", b"NA", b"0.5", b"1,5", b"9" * 30, b"9" * 5000, b"2147483648", b"--1"),
    *(
        b"\0",
        b"\xff",
        b'"',
        b"'",
        b"#",
        b"%",
        b",",
        b";",
        b"\t",
        b" ",
        b"\n",
        b"\r",
        b"\x1c",
        b"\xef\xbb\xbf",
        b"x" * 200_000,
    ),
    *("²".encode(), "٣".encode(), "\u2028".encode(), b"\x1f\x8b", b"PK\x03\x04", b"PAR1"),
    *(np.float64(own).tobytes() for own in (-1, 5, 2e9, 1e18, np.nan)),
]


def _table(folder, name="a.csv"):
    table = open_table(folder / name, ["id"], name)
    table.read([table.column("id")], table.columns[1:])


def _counts(folder):
    list(cellranger.open_run(folder, None).matrices[0].chunks(100))


def _plink(folder):
    source = PlinkSource(str(folder / "a"), ".bed", VariantFilter())
    for number in range(source.block_count):
        for piece in source.block(number).pieces():
            np.array([own.base_pair_location for own in piece.variants], dtype=np.int64)


def _loco(folder):
    regenie.read_loco(regenie.loco_file(folder / "a.loco", "y"))


def _regenie_sets(folder):
    list(variant_sets.read_sets(folder / "sets"))
    list(variant_sets.read_annotations(folder / "annotations"))
    masks.read_masks(folder / "masks")


def _summary(folder):
    list(open_summary(folder / "a", 1).tested())


def _genotypes(name):
    def read(folder):
        source = open_genotypes([folder / name], VariantFilter())
        for number in range(source.block_count):
            list(source.block(number).pieces())

    return read


def _single_cell(name):
    def read(folder):
        run = open_run(folder / name, Selection(), "counts")
        list(checked_pieces(run.matrices[0], 100))
        gem_wells(run.matrices[0].barcodes)

    return read


def _written(name, write):
    """The files that a library writes."""
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, name))
        return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def _write_bgen(path):
    with bgen.BgenWriter(path, 3, samples=list("abc")) as writer:
        writer.add_variant("v", "rs1", "1", 5, ["A", "C"], np.eye(3))


def _write_pgen(path):
    with pgenlib.PgenWriter(bytes(path), 3, variant_ct=2, nonref_flags=False, dosage_present=True) as writer:
        writer.append_dosages(np.array([0, 0.5, 2]))
        writer.append_biallelic(np.array([0, 1, -9], np.int8))
    path.with_suffix(".psam").write_text("#IID\tSEX\na\t1\nb\t2\nc\tNA\n")
    path.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n1\t5\tv\tA\tC\nX\t9\tw\tG\tT\n")


_FRAME = pd.DataFrame({"id": ["a", "-b"], "x": [1.5, np.nan], "lane": pd.Categorical(["u", "v"]), "is": [True, False]})
_TOOL_FILES = Path(__file__).parents[1] / "meta" / "tool_files"
_VCF_HEAD = "##fileformat=VCFv4.2\n{}\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b\n"
_VCF_KEYS = '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
_VCF_KEYS += '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">'
_VCF = _VCF_HEAD.format(_VCF_KEYS) + "X 5 v;w A C . PASS . GT 0/1 1/.\nX 9 . A C,T . . . GT:DS 0/2:0,1 1:1,0\n"
_GWAS_VCF = _VCF_HEAD.format("##SAMPLE=<ID=a,TotalControls=9,TotalCases=5>") + "1 5 v A C . PASS . ES:SE:LP 1:2:0.2 .\n"
_WIRE = {
    "frame": pd.DataFrame({"a": [1, 2], "b": pd.Categorical(["x", None]), "c": ["é", None]}),
    "matrices": [np.eye(2), sparse.eye_array(2), True],
}
_SSF = "chromosome base_pair_location effect_allele other_allele beta standard_error p_value\n1 5 A G 0.1 0.2 0.6\n"
PARSERS = {
    "table": (_table, {"a.csv": 'id,x,"y z",group\na,1.5,2,u\nb,NA,"1,000.5",v\nc,-3e-2,4,u\n'}),
    "long table": (_table, {"a.csv": "id\tx\ty\n" + "".join(f"s{k}\t{k / 7}\t1e-3\n" for k in range(4200))}),
    "Matrix Market": (
        _counts,
        {
            "matrix.mtx": "%%MatrixMarket matrix coordinate integer general\n%\n2 3 3\n1 1 4\n2 2 1\n1 3 7\n",
            "barcodes.tsv": "a\nb\nc\n",
            "features.tsv": "g\tG\tGene Expression\nh\tH\tCRISPR Guide Capture\n",
        },
    ),
    "PLINK": (
        _plink,
        {
            "a.bed": b"\x6c\x1b\x01\x2b\x3c",
            "a.bim": "1 v 0 5 A G\nX w 0 9 C T\n",
            "a.fam": "f a 0 0 1 -9\nf b 0 0 2 -9\nf c 0 0 1 -9\n",
        },
    ),
    "GTF": (
        lambda folder: gtf.read_start_sites(folder / "a.gtf"),
        {
            "a.gtf": '#x\n1\ts\tgene\t5\t90\t.\t-\t.\tgene_id "g"; gene_name "G";\n'
            '1\ts\ttranscript\t7\t99\t.\t+\t.\tgene_id "h";\n'
        },
    ),
    "LOCO": (_loco, {"a.loco": "FID_IID f_a f_b\n1 0.5 NA\n23 -1 2\n"}),
    "GCTA's GRM": (
        lambda folder: grm.read_grm(folder / "a"),
        {"a.grm.sp": "0 0 1\n1 1 1\n1 0 0.5\n", "a.grm.id": "f a\nf b\n"},
    ),
    "plink2's GRM": (
        lambda folder: grm.read_grm(folder / "a.rel"),
        {"a.rel": "1\n0.5\t1\n", "a.rel.id": "#FID\tIID\nf\ta\nf\tb\n"},
    ),
    "SAIGE's GRM": (
        lambda folder: grm.read_grm(folder / "a.mtx"),
        {"a.mtx": "%%MatrixMarket\n2 2 3\n1 1 1\n2 2 1\n2 1 0.5\n", "a.mtx.sampleIDs.txt": "a\nb\n"},
    ),
    "IBD": (lambda folder: ibd.read_ibd(folder / "a"), {"a": "ID1 ID2 pa\na b 0.25\nb c 0\n"}),
    "SAIGE's groups": (
        lambda folder: list(variant_sets.read_sets(folder / "a")),
        {"a": "g var v w\ng anno lof syn\ng weight 1 2\nh var x\nh weight 3\n"},
    ),
    "REGENIE's groups": (
        _regenie_sets,
        {"sets": "g 1 5 v,w\nh 1 9 x\n", "annotations": "v g lof 1\nw g syn 2\n", "masks": "m lof,syn\n"},
    ),
    "regions": (
        lambda folder: list(variant_sets.read_sets(folder / "a")),
        {"a": "set,chr,start,end,weight\ng,1,5,9,1\nh,X,1,2,2\n"},
    ),
    "GMT": (lambda folder: gene_sets.read_gene_sets(folder / "a.gmt"), {"a.gmt": "s\tabout\tg\th\nt\t\tg\n"}),
    "GWAS-SSF": (
        lambda folder: list(open_summary(folder / "a", 1).tested()),
        {"a": _SSF.replace(" ", "\t"), "a-meta.yaml": 'trait_description: ["y"]\nsample_size: 10\ncase_count: 2\n'},
    ),
    **{
        name: (_summary, {"a": b"".join((_TOOL_FILES / name).read_bytes().splitlines(True)[:5])})
        for name in ("htp_spa_y.regenie", "unsplit.regenie", "multi.q.glm.linear", "logp1.tbl", "lmm.assoc.txt")
    },
    "GWAS-VCF": (_summary, {"a": _GWAS_VCF.replace(" ", "\t")}),
    "any summary": (_summary, {"a": "SNP,EA,NEA,Effect,SE,P\n1:5,A,G,0.1,0.2,0.6\n1:9,A,G,9,0.2,1e-400\n"}),
    "Zstandard": (_summary, {"a": zstandard.compress(_SSF.encode())}),
    "our table": (
        lambda folder: list(read_table(folder / "a.tsv")),
        _written("a.tsv", lambda path: write_table(path, [_FRAME])),
    ),
    "Parquet": (lambda folder: _table(folder, "a"), _written("a", _FRAME.to_parquet)),
    "xlsx": (lambda folder: _table(folder, "a.xlsx"), _written("a.xlsx", _FRAME.to_excel)),
    "KING": (
        lambda folder: kinship.read_pair_tables(folder / "a.kin0", SampleIndex(list("abc"))),
        {
            "a.kin": "FID ID1 ID2 N_SNP Kinship\nf a b 9 0.25\n",
            "a.kin0": "FID1 ID1 FID2 ID2 N_SNP Kinship\nf a g c 9 0.1\n",
        },
    ),
    "VCF": (_genotypes("a.vcf"), {"a.vcf": _VCF.replace(" ", "\t")}),
    "BGEN": (_genotypes("a.bgen"), _written("a.bgen", _write_bgen)),
    "pgen": (_genotypes("a.pgen"), _written("a.pgen", _write_pgen)),
    "h5ad": (
        _single_cell("a.h5ad"),
        _written("a.h5ad", anndata.AnnData(sparse.eye(2).tocsr(), _FRAME.set_index("id")).write),
    ),
    "R wire": (lambda folder: r_wire.decode((folder / "a").read_bytes()), {"a": bytes(r_wire.encode(_WIRE))}),
}


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(data))
        stop = min(start + rng.choice([0, 1, 2, 8, 40]), len(data))
        if rng.random() < 0.5 and (words := list(re.finditer(rb"[^\s,]+", data))):
            start, stop = rng.choice(words).span()
        before, within, after = data[:start], data[start:stop], data[stop:]
        changes = [before, before + after, before + within * rng.choice([2, 50]) + after, gzip.compress(data, mtime=0)]
        changes += [before + rng.randbytes(len(within)) + after, *[before + rng.choice(TOKENS) + after] * 5]
        data = rng.choice(changes)
    return data


def faults(name, count, seed, folder):
    read, files = PARSERS[name]
    files = {file: own if isinstance(own, bytes) else own.encode() for file, own in files.items()}
    rng = random.Random(f"{name} {seed}")
    for number in range(count + 1):
        chosen = rng.choice(list(files))
        contents = files | ({chosen: damaged(files[chosen], rng)} if number else {})
        for file, content in contents.items():
            (folder / file).write_bytes(content)
        faulthandler.dump_traceback_later(SECONDS_AN_INPUT, exit=True)
        try:
            read(folder)
        except Exception as error:
            # The first input is undamaged, and R's values come from no file.
            is_clear = isinstance(error, InputError) and (str(folder) in str(error) or name == "R wire")
            if number == 0 or not is_clear:
                ours = [own for own in traceback.extract_tb(error.__traceback__) if "pyspacrt" in own.filename]
                where = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
                yield (name, type(error).__name__, where), f"{str(error)[:80]}; {chosen}: {contents[chosen][:150]!r}"


def main(count, seed=0):
    warnings.simplefilter("ignore")
    faulthandler.enable()
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_MEMORY, resource.getrlimit(resource.RLIMIT_AS)[1]))
    found = {}
    for name in PARSERS:
        with tempfile.TemporaryDirectory() as folder:
            found |= dict(faults(name, count, seed, Path(folder)))
    print(*(f"{kind}: {example}" for kind, example in found.items()), f"{len(found)} kinds of fault", sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
