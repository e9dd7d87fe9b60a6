"""Writes this folder's files: one simulated cohort's results, as each tool gives them. The tools must be on PATH.

The committed ones are from plink2 2.00a3.5, REGENIE 4.1.2, GEMMA 0.98.5, BOLT-LMM 2.4.0 and METAL 2020-05-05.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, VARIANTS, FOR_THE_MODEL = 1200, 24, 600
PLINK = "plink2 --pheno p.txt --1 --covar p.txt --covar-name sex"
REGENIE = "regenie --step 2 --bed g --phenoFile p.txt --covarFile p.txt --covarCol sex --ignore-pred --bsize 20"
BURDEN = "--anno-file annotations --mask-def masks --aaf-bins 0.5 --vc-tests skato --vc-maxAAF 0.5 --set-list"
WITH_P = """awk -v OFS='\\t' '{$14 = NR > 1 ? 10^-$12 : "P"; print}'"""
COMMANDS = {
    "plink2.q.glm.linear": f"{PLINK} --bfile g --pheno-name q --glm cols=+a1freq",
    "plink2.y.glm.logistic.hybrid.zst": f"{PLINK} --bfile g --pheno-name y --glm zs log10 cols=+a1freq --ci 0.95",
    "multi.q.glm.linear": f"{PLINK} --pfile multi --pheno-name q --glm hide-covar cols=+a1freq,+ax --out multi",
    "plain_q.regenie": f"{REGENIE} --phenoCol q --out plain",
    "unsplit.regenie": f"{REGENIE} --phenoColList q,q2 --no-split --out unsplit",
    "unsplit.regenie.Ydict": "true",
    "htp_q.regenie": f"{REGENIE} --phenoCol q --htp ours --out htp",
    "htp_spa_y.regenie": f"{REGENIE} --phenoCol y --bt --spa --htp ours --out htp_spa",
    "htp_firth_y.regenie": f"{REGENIE} --phenoCol y --bt --firth --approx --htp ours --out htp_firth",
    "interaction_q.regenie": f"{REGENIE} --phenoCol q --interaction sex --out interaction",
    "interaction_htp_q.regenie": f"{REGENIE} --phenoCol q --interaction sex --htp ours --out interaction_htp",
    "burden_q.regenie": f"{REGENIE} --phenoCol q {BURDEN} sets0 --out burden",
    "burden_q2.regenie": f"{REGENIE} --phenoCol q2 {BURDEN} sets37 --out burden",
    "lmm.assoc.txt": "gemma -bfile g -p q.txt -k kinship -c covariates -lmm 4 -outdir . -o lmm",
    "lm.assoc.txt": "gemma -bfile g -p q.txt -c covariates -lm 1 -outdir . -o lm",
    "bolt.stats": "bolt --bfile more --phenoFile p.txt --phenoCol q --covarFile p.txt --qCovarCol sex --lmmInfOnly "
    "--LDscoresUseChip --verboseStats --statsFile all.stats && grep -E '^(SNP|rs)' all.stats > bolt.stats",
    "stderr1.tbl": f"{WITH_P} plain_q.regenie > in.txt; metal stderr",
    "logp1.tbl": "metal logp",
}


def write_vcf(path, ids, rows):
    head = ["##fileformat=VCFv4.2", "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids])]
    path.write_text("\n".join([*head, *("\t".join(map(str, row)) for row in rows), ""]))


def write_inputs(folder):
    rng, count = np.random.default_rng(35), VARIANTS + FOR_THE_MODEL
    ids, sex = [f"s{k}" for k in range(PEOPLE)], rng.integers(0, 2, PEOPLE)
    copies = rng.binomial(2, rng.uniform(0.15, 0.85, count), (PEOPLE, count))
    risk = copies[:, 0] - copies[:, 1] - np.mean(copies[:, 0] - copies[:, 1])
    traits = {"q": 0.3 * risk + 0.2 * sex + rng.normal(size=PEOPLE), "q2": rng.normal(size=PEOPLE)}
    people = pd.DataFrame({"FID": ids, "IID": ids, "sex": sex} | traits).round(4)
    people.assign(y=(rng.logistic(size=PEOPLE) + 0.6 * risk > 0.8) * 1).to_csv(folder / "p.txt", sep=" ", index=False)
    people["q"].to_csv(folder / "q.txt", header=False, index=False)
    calls = np.array(["0/0", "0/1", "1/1"])[copies]
    names = [f"rs{j + 1}" if j < VARIANTS else f"model{j}" for j in range(count)]
    rows = [
        [
            1 + min(j // 12, 2 + j // 300),
            1000 * (j + 1),
            names[j],
            "ACGT"[j % 4],
            "GTAC"[j % 4],
            *"...",
            "GT",
            *calls[:, j],
        ]
        for j in range(count)
    ]
    third = [f"{a}/{b}" for a, b in rng.choice(3, (PEOPLE, 2), p=[0.2, 0.7, 0.1])]
    with_third = [*rows[:3], [1, 3500, "rs99", "A", "C,G", *"...", "GT", *third]]
    for name, some, form in (("g", rows[:VARIANTS], "bed"), ("more", rows, "bed"), ("multi", with_third, "pgen")):
        write_vcf(folder / f"{name}.vcf", ids, some)
        run(f"plink2 --vcf {name}.vcf --double-id --make-{form} --out {name}", folder)
    np.savetxt(folder / "covariates", np.c_[np.ones(PEOPLE), sex], "%d")
    np.savetxt(folder / "kinship", np.kron(np.eye(PEOPLE // 2), [[1, 0.3], [0.3, 1]]), "%g", "\t")
    (folder / "annotations").write_text("".join(f"rs{j + 1} GENE{j // 6} lof\n" for j in range(VARIANTS)))
    (folder / "masks").write_text("M1 lof\n")
    for shift in (0, 37):
        lines = (
            f"GENE{k} {1 + k // 2} {6000 * k + 1000 + shift} {','.join(names[6 * k : 6 * k + 6])}\n" for k in range(4)
        )
        (folder / f"sets{shift}").write_text("".join(lines))
    columns = (
        "MARKER ID\nALLELE ALLELE1 ALLELE0\nFREQ A1FREQ\nEFFECT BETA\nSTDERR SE\nPVALUE P\nWEIGHT N\nAVERAGEFREQ ON"
    )
    by_position = "SCHEME STDERR\nTRACKPOSITIONS ON\nCHROMOSOME CHROM\nPOSITION GENPOS"
    for name, scheme in (("stderr", by_position), ("logp", "LOGPVALUE ON")):
        (folder / name).write_text(f"{scheme}\n{columns}\nPROCESS in.txt\nOUTFILE {name} .tbl\nANALYZE\n")


def run(command, folder):
    subprocess.run(command, shell=True, cwd=folder, check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        for file, command in COMMANDS.items():
            run(command, scratch)
            shutil.copy(Path(scratch, file), Path(__file__).parent)
