"""`run_qtl` against statsmodels and planted truth; and its inputs, folders and doors."""

import shutil
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from scipy import sparse, stats

import pyspacrt as ps
from pyspacrt.io.genotypes.plink import write_bed
from pyspacrt.qtl import job, plan
from tests.support.cohort_files import tool
from tests.support.interruption import interrupt_call
from validation.simulators import qtl_studies as simulated

N, GENES, WINDOW = 150, 24, 40
QUIET = {"threads": 1, "progress": False, "cis_distance": simulated.SPACING * (WINDOW // 2 - 1)}
IDS = simulated.donor_ids(N)
NEAREST = WINDOW * np.arange(GENES) + WINDOW // 2


class Study:
    """G0 has the QTL v20, and G1 has v60 and v45."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.calls = simulated.linked_calls(N, WINDOW * GENES, rng, least=0.05)
        self.calls[[20, 60, 45]] = rng.binomial(2, 0.3, (3, N))
        self.genotypes = folder / "donors"
        simulated.write_genotypes(self.genotypes, self.calls)
        self.covariates = pd.DataFrame({"age": rng.normal(size=N).round(3), "sex": rng.choice(["f", "m"], N)}, IDS)
        self.design = sm.add_constant(pd.get_dummies(self.covariates, drop_first=True, dtype=float)).to_numpy()
        predictor = np.tile(0.2 * self.covariates["age"], (GENES, 1))
        predictor[0] += 0.6 * self.calls[20]
        predictor[1] += 0.5 * self.calls[45] - 0.7 * self.calls[60]
        self.counts = rng.poisson(
            np.exp(2.5 + predictor + rng.normal(0, 0.5, N)) * rng.gamma(8, 1 / 8, predictor.shape)
        )
        self.bed = simulated.as_bed(self.counts, NEAREST)
        self.normal = simulated.as_bed(predictor + rng.normal(0, 0.5, predictor.shape), NEAREST)
        self.sites = pd.DataFrame({"gene_id": self.bed["gene_id"], "chr": 1, "position": self.bed["end"]})

    def run(self, expression=None, covariates="usual", genotypes=None, **options):
        covariates = self.covariates if isinstance(covariates, str) and covariates == "usual" else covariates
        expression = self.bed if expression is None else expression
        return ps.run_qtl(genotypes or self.genotypes, expression, covariates, **QUIET | options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("qtl"))


@pytest.fixture(scope="module")
def plain(study):
    return study.run()


def assert_same(found, expected, tables=("genes", "signals", "results"), rtol=1e-6):
    for name in tables:
        one, other = (getattr(own, name).reset_index(drop=True) for own in (found, expected))
        pd.testing.assert_frame_equal(one, other, check_dtype=False, rtol=rtol, atol=1e-300)


def test_the_planted_signals_come_back(plain):
    assert plain.signals[["response_id", "rank", "id"]].values.tolist() == [
        ["G0", 1, "v20"],
        ["G1", 1, "v60"],
        ["G1", 2, "v45"],
    ]
    assert plain.genes["n_signals"].tolist() == [1, 2] + [0] * (GENES - 2)
    assert plain.genes["q_value"].tolist() == pytest.approx(stats.false_discovery_control(plain.genes["p_value"]))
    assert len(plain.results) == GENES * (WINDOW - 1) and plain.differences is None
    assert plain.results["tss_distance"].abs().max() == QUIET["cis_distance"]


def test_a_counts_effect_is_near_that_of_statsmodels(study, plain):
    offset = np.log(study.counts.sum(axis=0))
    rows = plain.results[plain.results["response_id"].isin(["G0", "G1"])]
    for row in pd.concat([rows.iloc[::3], rows.query("p_value < 1e-4")]).itertuples():
        design = np.column_stack([study.calls[int(row.id[1:])], study.design])
        family = sm.families.NegativeBinomial(alpha=0.2)
        fit = sm.GLM(study.counts[int(row.response_id[1:])], design, family, offset=offset).fit()
        assert row.beta == pytest.approx(fit.params[0], abs=0.3 * fit.bse[0])


def test_a_large_effect_is_not_lost_to_many_covariates(tmp_path):
    rng = np.random.default_rng(6)
    calls = rng.binomial(2, 0.3, (20, 100))
    simulated.write_genotypes(tmp_path / "g", calls)
    bed = simulated.as_bed(simulated.Counts().draw(1.2 * calls, 0, rng), np.arange(20))
    covariates = pd.DataFrame(rng.normal(size=(100, 25)), bed.columns[4:]).add_prefix("PC")
    genes = ps.run_qtl(tmp_path / "g", bed, covariates, offset="none", **QUIET | {"cis_distance": 0}).genes
    assert genes["beta"].mean() == pytest.approx(1.2, abs=0.07)


def test_carriers_without_a_count_have_a_finite_effect(tmp_path):
    calls = 1 * (np.arange(N) < 5)[None]
    simulated.write_genotypes(tmp_path / "g", calls)
    bed = simulated.as_bed(np.random.default_rng(0).poisson(4.0 * (1 - calls)), np.arange(1))
    beta = ps.run_qtl(tmp_path / "g", bed, offset="none", **QUIET).genes["beta"].item()
    assert beta == pytest.approx(np.log(0.5 / 20), abs=0.2)


def test_normal_values_get_least_squares_also_given_a_lead(study):
    qtl = study.run(study.normal, family="gaussian", tail="normal")

    def least_squares(gene, *variants):
        design = np.column_stack([*study.calls[list(variants)], study.design])
        fit = sm.OLS(study.normal[IDS].to_numpy()[gene], design).fit()
        return [fit.params[0], fit.bse[0], fit.pvalues[0]]

    for row in qtl.results.iloc[::97].itertuples():
        expected = least_squares(int(row.response_id[1:]), int(row.id[1:]))
        assert [row.beta, row.standard_error, row.p_value] == pytest.approx(expected, rel=1e-4)
    second = qtl.signals.query("rank == 2")[["beta", "standard_error", "variant_p_value"]].values[0]
    assert second == pytest.approx(least_squares(1, 45, 60), rel=1e-4)
    moderate = qtl.results["p_value"] > 1e-4
    default = study.run(study.normal, family="gaussian").results["p_value"]
    np.testing.assert_allclose(default[moderate], qtl.results["p_value"][moderate], rtol=0.3)


def test_a_proxy_that_differs_from_the_lead_in_an_outlier_is_no_second_signal(study, tmp_path):
    calls, values = study.calls.copy(), study.normal.copy()
    donor = np.flatnonzero(calls[20] == 0)[0]
    calls[21] = calls[20]
    calls[21, donor] = 1
    values.loc[0, IDS] += 2.0 * calls[20] - 5 * (np.arange(N) == donor)
    simulated.write_genotypes(tmp_path / "g", calls)
    assert study.run(values, genotypes=tmp_path / "g", family="gaussian").genes["n_signals"][0] == 1


def test_relatives_get_generalised_least_squares(tmp_path):
    rng = np.random.default_rng(1)
    n, n_genes = 200, 60
    calls = np.concatenate([simulated.sibling_calls(n, WINDOW, rng, 5) for _ in range(n_genes)])
    simulated.write_genotypes(tmp_path / "g", calls)
    grm = np.kron(np.eye(n // 5), (1 + np.eye(5)) / 2)
    values = rng.multivariate_normal(np.zeros(n), 0.8 * grm + 0.2 * np.eye(n), n_genes)
    bed = simulated.as_bed(values, WINDOW * np.arange(n_genes) + WINDOW // 2)
    with_grm, without = (ps.run_qtl(tmp_path / "g", bed, family="gaussian", grm=own, **QUIET) for own in (grm, None))
    shares = [np.mean(own.results["p_value"] < 0.05) for own in (with_grm, without)]
    assert shares[0] < 0.07 < 0.1 < shares[1]

    gwas = {"family": "gaussian", "method": "saige", "grm": grm, "published": True, "threads": 1}
    pairs = with_grm.results.query("response_id == 'G0' and status == 'ok'")
    mixed = ps.run_gwas(tmp_path / "g", pd.Series(values[0], bed.columns[4:]), variants=pairs["id"], **gwas)
    np.testing.assert_allclose(pairs["beta"], mixed["beta"], atol=0.01)


def test_a_variant_of_the_noisier_ancestry_gets_its_variance(tmp_path):
    rng = np.random.default_rng(2)
    n, n_genes = 300, 100
    is_minority = np.arange(n) < 75
    calls = rng.binomial(2, np.where(is_minority, 0.3, 0.03), (WINDOW, n))
    simulated.write_genotypes(tmp_path / "g", calls)
    bed = simulated.as_bed(rng.normal(size=(n_genes, n)) * (1 + 2 * is_minority), np.full(n_genes, WINDOW // 2))
    qtl = ps.run_qtl(
        tmp_path / "g", bed, pd.DataFrame({"PC1": 1.0 * is_minority}, bed.columns[4:]), family="gaussian", **QUIET
    )
    assert 0.03 < np.mean(qtl.results["p_value"] < 0.05) < 0.065


def test_a_variant_of_the_deeper_donors_gets_its_variance_without_a_covariate(tmp_path):
    rng = np.random.default_rng(7)
    is_deep = np.arange(200) < 60
    simulated.write_genotypes(tmp_path / "g", rng.binomial(2, np.where(is_deep, 0.4, 0.05), (WINDOW, 200)))
    bed = simulated.as_bed(rng.poisson(np.where(is_deep, 10, 0.5), (100, 200)), np.full(100, WINDOW // 2))
    assert 0.01 < np.mean(ps.run_qtl(tmp_path / "g", bed, **QUIET).results["p_value"] < 0.05) < 0.06


def test_numeric_ids_do_not_turn_a_covariate_table_on_its_side(study, tmp_path):
    numbers = [str(k + 1) for k in range(N)]
    write_bed(tmp_path / "g", study.calls, numbers, [f"v{k}" for k in range(len(study.calls))], simulated.SPACING, 1)
    table = pd.DataFrame({"IID": numbers, "age": 20 + np.arange(N) % 60, "sex": 1 + np.arange(N) % 2})
    table.to_csv(tmp_path / "rows.tsv", sep="\t", index=False)
    table.set_index("IID").T.rename_axis("ID").to_csv(tmp_path / "columns.tsv", sep="\t")
    bed = study.bed.rename(columns=dict(zip(IDS, numbers, strict=True)))
    for name in ("rows.tsv", "columns.tsv"):
        assert "150 donors used; 2 covariate" in study.run(bed, tmp_path / name, tmp_path / "g").summary()


def cell_types(shared, own, folder, n_genes=60):
    """The cell type B lacks half of the donors, and has the QTL `own` too."""
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, 0.3, (n_genes, 200))
    simulated.write_genotypes(folder / "g", calls)
    of_donors = rng.normal(0, 0.4, calls.shape) + shared * calls
    counts = [simulated.Counts(3, dispersion=0.02).draw(of_donors + effect * calls, 0, rng) for effect in (0, own)]
    beds = {
        "A": simulated.as_bed(counts[0], np.arange(n_genes)),
        "B": simulated.as_bed(counts[1][:, :100], np.arange(n_genes)),
    }
    covariates = pd.DataFrame(rng.normal(size=(200, 25)), simulated.donor_ids(200)).add_prefix("PC")
    return ps.run_qtl(folder / "g", beds, covariates, offset="none", **QUIET | {"cis_distance": 0})


def test_a_shared_qtl_is_no_difference_and_one_cell_types_is(tmp_path):
    shared = cell_types(1.2, 0, tmp_path)
    assert shared.genes["significant"].all() and np.mean(shared.differences["p_value"] < 0.05) <= 0.1
    differences = cell_types(0, 0.3, tmp_path).differences
    assert differences["significant"].mean() > 0.9
    gaps = (differences["beta"] - differences["beta_in_others"]) * np.where(differences["cell_type"] == "B", 1, -1)
    assert gaps.mean() == pytest.approx(0.3, abs=0.05)


def test_expression_pcs_remove_a_hidden_factor(study):
    rng = np.random.default_rng(4)
    values = np.outer(np.r_[5, rng.normal(0, 3, 299)], rng.normal(size=N)) + rng.normal(size=(300, N))
    values[0] += study.calls[20]
    bed = simulated.as_bed(values, np.r_[20, np.full(299, 10**6)])
    with pytest.warns(UserWarning, match="Only 1 of the 300 genes"):
        genes = [study.run(bed, family="gaussian", expression_pcs=count).genes for count in (0, 2)]
    assert genes[1]["p_value"][0] < 1e-3 < 0.05 < genes[0]["p_value"][0]
    assert genes[0]["status"].tolist() == ["ok"] + ["empty"] * 299


def test_one_bad_gene_gets_a_status_and_a_missing_value_loses_one_donor(study, plain):
    bed = study.bed.astype(dict.fromkeys(IDS, float))
    bed.loc[2, IDS] = 0
    bed.loc[3, IDS] = 1.0 * (np.arange(N) < 2)
    bed.loc[0, IDS[:15]] = np.nan
    offset = pd.Series(np.log(study.counts.sum(axis=0)), IDS)
    genes = study.run(bed, offset=offset).genes
    assert genes["status"][:5].tolist() == ["ok", "ok", "too_rare", "ok", "ok"]
    assert genes["covariate_fit"][:5].tolist() == ["glm", "glm", "", "linear", "glm"]
    assert genes["p_value"][4] == pytest.approx(plain.genes["p_value"][4], rel=1e-6)
    without = study.run(offset=offset, remove=IDS[:15]).genes
    pd.testing.assert_series_equal(genes.iloc[0].drop("q_value"), without.iloc[0].drop("q_value"), rtol=1e-6)


def test_filters_and_max_p_leave_the_other_pairs_alone(study, plain):
    short = study.run(max_p=0.01)
    assert_same(short, plain, ["genes"])
    assert short.results["p_value"].tolist() == plain.results.query("p_value < 0.01")["p_value"].tolist()
    common = study.run(min_maf=0.2).results
    is_common = plain.results["effect_allele_frequency"].between(0.2, 0.8)
    assert (common["status"] == np.where(is_common, "ok", "filtered")).all()
    np.testing.assert_allclose(common["p_value"][is_common], plain.results["p_value"][is_common], rtol=1e-6)


def test_the_files_of_tensorqtl_jaxqtl_and_qtltools_give_the_same(study, plain, tmp_path):
    rng = np.random.default_rng(0)
    shuffled = study.bed[[*study.bed.columns[:4], *rng.permutation(IDS)]].sample(frac=1, random_state=0)
    shuffled.assign(**{"#chr": "chr1"}).rename(columns={"gene_id": "phenotype_id"}).to_csv(
        tmp_path / "a.bed.gz", sep="\t", index=False
    )
    study.covariates.T.rename_axis("ID").to_csv(tmp_path / "columns.txt", sep="\t")
    assert_same(study.run(tmp_path / "a.bed.gz", tmp_path / "columns.txt"), plain)

    stranded = study.bed.assign(start=study.bed["end"] - 300).rename(columns={"gene_id": "pid"})
    stranded.insert(4, "strand", "-")
    stranded.insert(4, "gid", ".")
    stranded.to_parquet(tmp_path / "b.bed.parquet")
    study.covariates.iloc[::-1].rename_axis("iid").to_csv(tmp_path / "rows.tsv", sep="\t")
    assert_same(study.run(tmp_path / "b.bed.parquet", tmp_path / "rows.tsv"), plain)
    assert_same(study.run(study.bed.set_index("gene_id")[IDS], study.covariates.T, genes=study.sites), plain)


def as_cells(study):
    """Each donor's counts, split between two cells of the type T. B cells and an unlabelled cell have others."""
    first = np.random.default_rng(0).binomial(study.counts, 0.4)
    counts = np.hstack([first, study.counts[::-1], study.counts - first, study.counts[:, :1]]).T
    obs = pd.concat([study.covariates.assign(donor=IDS, kind=kind) for kind in "TBT"], ignore_index=True)
    obs.loc[len(obs)] = [0.0, "f", None, "T"]
    cells = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs.rename(index="cell{}".format))
    cells.var_names = study.bed["gene_id"].tolist()
    return cells


def test_cells_are_summed_by_donor_and_cell_type(study, plain, tmp_path, cli):
    lines = [f'chr1\t.\tgene\t{end - 500}\t{end}\t.\t-\t.\tgene_id "G{k}";\n' for k, end in enumerate(study.bed["end"])]
    (gtf := tmp_path / "genes.gtf").write_text("".join(lines))
    qtl = study.run(as_cells(study), ["age", "sex"], genes=gtf, cell_type="kind")
    np.testing.assert_allclose(qtl.genes.query("cell_type == 'T'")["p_value"], plain.genes["p_value"], rtol=1e-6)
    assert "Left out 1 cells" in qtl.summary() and qtl.differences["significant"][:2].all()

    as_cells(study).write_h5ad(tmp_path / "cells.h5ad")
    flags = ["--genes", gtf, "--cell-type", "kind", "--covariates", "age,sex", "--cis-distance", QUIET["cis_distance"]]
    printed = cli("qtl", study.genotypes, "--expression", tmp_path / "cells.h5ad", *flags, "--out", tmp_path / "out")
    assert "T: 2 of 24 genes have a QTL" in printed and "differs between cell types" in printed
    assert_same(ps.read_run(tmp_path / "out"), qtl, ["genes", "signals", "results", "differences"])
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert report.count("<img") == 3 and "Verdict" in report and "v60" in report

    with pytest.warns(UserWarning, match="'B'.*0 samples used"):
        only_t = study.run(as_cells(study), None, genes=gtf, cell_type="kind", min_cells=2).genes
    assert set(zip(only_t["cell_type"], only_t["status"], strict=True)) == {("B", "fit_failed"), ("T", "ok")}


def test_blocks_threads_and_shards_change_nothing(study, plain, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_GENES", 8)
    assert_same(study.run(threads=2), plain)
    for shard in (1, 2):
        study.run(out=tmp_path / str(shard), shard=(shard, 2), format="parquet", report=False)
    cli("merge", tmp_path / "1", tmp_path / "2", "--no-report")
    assert_same(ps.read_run(tmp_path / "1"), plain)


def test_a_run_resumes_unless_its_expression_changed(study, plain, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_GENES", 8)
    done = interrupt_call(monkeypatch, job, "_test_block", 2)
    with pytest.raises(KeyboardInterrupt):
        study.run(out=tmp_path)
    with pytest.raises(ps.InputError, match="different inputs"):
        study.run(study.bed.assign(d0=study.bed["d0"] + 1), out=tmp_path)
    assert_same(study.run(out=tmp_path, report=False), plain)
    assert len(done) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_tables(study, plain):
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        assert_same(study.run(client=client), plain)


@pytest.mark.parametrize(
    "export", [["--make-pgen"], ["--export", "bgen-1.2", "ref-first"], ["--export", "vcf", "id-paste=iid"]]
)
def test_the_format_and_the_order_of_the_donors_change_nothing(study, plain, tmp_path, export):
    tool("plink2", "--bfile", study.genotypes, "--indiv-sort", "ascii", "--make-bed", "--out", tmp_path / "sorted")
    tool("plink2", "--bfile", tmp_path / "sorted", *export, "--out", tmp_path / "other")
    (file,) = (path for path in tmp_path.glob("other.*") if path.suffix in (".pgen", ".bgen", ".vcf"))
    assert_same(study.run(genotypes=file), plain, rtol=1e-4)


def test_males_count_once_on_x_and_a_missing_call_not_at_all(study, tmp_path):
    head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]
    calls = ["1"] * 10 + ["0"] * 40 + ["0/1"] * 20 + ["0/0"] * 70 + ["./."] * 10
    record = ["X", str(study.bed["end"][0]), "x", "G", "A", ".", ".", ".", "GT", *calls]
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=X>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    (vcf := tmp_path / "x.vcf").write_text("\n".join([*lines, "\t".join(head), "\t".join(record), ""]))
    bed = study.bed.assign(**{"#chr": ["chrX"] + ["chr1"] * (GENES - 1)})
    assert study.run(bed, genotypes=vcf).results["effect_allele_frequency"].item() == pytest.approx(30 / 230)


def test_the_verdict_sees_ancestry_that_is_left_out(tmp_path):
    rng = np.random.default_rng(5)
    ancestry = np.arange(N) % 2
    calls = rng.binomial(2, np.where(ancestry, *rng.uniform(0.1, 0.5, (2, 20_000, 1))))
    simulated.write_genotypes(tmp_path / "g", calls)
    bed = simulated.as_bed(rng.normal(size=(40, N)) + rng.normal(size=(40, 1)) * ancestry, 500 * np.arange(40))
    given = QUIET | {"family": "gaussian", "cis_distance": 20_000}
    assert "Do not trust" in ps.run_qtl(tmp_path / "g", bed, **given).summary()
    assert "passes" in ps.run_qtl(tmp_path / "g", bed, pd.DataFrame({"PC1": ancestry}, IDS), **given).summary()


def renamed(bed, count):
    return bed.rename(columns={name: f"x{name}" for name in IDS[:count]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"expression": s.normal}, "'G0' has .* in donor 'd0'. Normalised values need the family gaussian"),
        (lambda s: {"expression": renamed(s.bed, N), "covariates": None}, "No sample ID in the expression matches"),
        (lambda s: {"expression": renamed(s.bed, 100)}, "Only 50 of the 150 donors"),
        (lambda s: {"expression": s.bed.assign(**{"#chr": "NC_000001.11"})}, "Name them alike"),
        (lambda s: {"genes": s.sites.assign(position=10**8)}, "one genome build"),
        (lambda s: {"genes": s.sites.assign(gene_id=range(GENES))}, "No gene of the expression"),
        (lambda s: {"expression": s.bed.iloc[:, 3:]}, "has no positions"),
        (lambda s: {"expression": s.bed.iloc[[0, 0, 1]]}, "duplicate gene IDs"),
        (lambda s: {"expression": {"A": s.bed, "B": s.bed.assign(start=0, end=1)}}, "different positions"),
        (lambda s: {"keep": IDS[:12]}, "12 donors are too few"),
        (lambda s: {"cell_type": "kind"}, "cell_type is for cells"),
        (lambda s: {"offset": "depth"}, "no covariate 'depth'"),
        (lambda s: {"offset": pd.Series(s.counts.sum(axis=0), IDS)}, "give the logarithm"),
        (lambda s: {"expression_pcs": 30}, "ask for fewer"),
        (lambda s: {"memory": "100M"}, "raise it to"),
        (lambda s: {"expression": as_cells(s)}, "as a GTF"),
        (lambda s: {"expression": as_cells(s), "genes": s.sites, "donor": "person"}, "no column 'person'"),
        (lambda s: {"expression": as_cells(s), "genes": s.sites, "covariates": ["kind"]}, "differs between the cells"),
    ],
)
def test_bad_input_is_refused(study, change, message):
    with pytest.raises(ps.InputError, match=message), warnings.catch_warnings(action="ignore"):
        study.run(**change(study))


def test_another_build_and_unsorted_variants_are_refused(study, tmp_path):
    for ending in (".bed", ".fam"):
        shutil.copy(f"{study.genotypes}{ending}", tmp_path / f"g{ending}")
    lines = Path(f"{study.genotypes}.bim").read_text().splitlines(keepends=True)
    (tmp_path / "g.bim").write_text("".join([lines[0].replace("v0", "1_667_G_A_b37"), *lines[1:]]))
    (gtf := tmp_path / "a.gtf").write_text('#!genome-build GRCh38.p14\n1\t.\tgene\t9\t99\t.\t+\t.\tgene_id "G0";\n')
    with pytest.raises(ps.InputError, match="on GRCh38 .* on GRCh37"), warnings.catch_warnings(action="ignore"):
        study.run(genotypes=tmp_path / "g", genes=gtf)
    (tmp_path / "g.bim").write_text("".join(lines[::-1]))
    with pytest.raises(ps.InputError, match="not in order"):
        study.run(genotypes=tmp_path / "g")


def test_a_bed_without_a_header_is_refused(study, tmp_path):
    study.bed.to_csv(tmp_path / "a.bed", sep="\t", index=False, header=False)
    with pytest.raises(ps.InputError, match="has no header"):
        study.run(tmp_path / "a.bed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"family": "gaussian"}, "looks like raw counts"),
        (lambda s: {"expression": s.bed.head(3)}, "of all the counts"),
        (lambda s: {"expression": s.bed.assign(end=s.bed["end"] + 500)}, "no strand"),
        (lambda s: {"covariates": s.covariates.head(100)}, "50 are missing a covariate"),
        (lambda s: {"offset": pd.Series(np.log10(s.counts.sum(axis=0)), IDS)}, "base 10"),
        (lambda s: {"offset": pd.Series(s.counts.mean(axis=0) / s.counts.mean(), IDS)}, "size factors"),
        (lambda s: {"expression_pcs": 2}, "from only 24 genes"),
    ],
)
def test_doubtful_input_gets_a_warning(study, change, message):
    with pytest.warns(UserWarning, match=message):
        study.run(**change(study))


@pytest.mark.slow
def test_r_takes_tables_and_single_cell_objects(study, plain, rscript, tmp_path):
    study.bed.to_csv(tmp_path / "counts.bed", sep="\t", index=False)
    study.covariates.to_csv(tmp_path / "covariates.csv")
    printed = rscript(
        f"""library(pyspacrt)
        bed <- read.delim("counts.bed", check.names = FALSE); people <- read.csv("covariates.csv", row.names = 1)
        run <- function(...) run_qtl("{study.genotypes}", ..., cis_distance = {QUIET["cis_distance"]}, threads = 1)
        counts <- as.matrix(bed[-(1:4)]); rownames(counts) <- bed$gene_id
        sites <- data.frame(gene_id = bed$gene_id, chr = 1, position = bed$end)
        described <- cbind(people, donor = rownames(people))
        cells <- SingleCellExperiment::SingleCellExperiment(list(counts = counts), colData = described)
        runs <- list(
          run("counts.bed", "covariates.csv"), run(read.delim("counts.bed"), people),
          run(counts, people, genes = sites, offset = rev(log(colSums(counts)))),
          run(cells, c("age", "sex"), genes = sites), run(list(A = bed, B = "counts.bed"), people))
        for (qtl in runs) cat(qtl$genes$neg_log_10_p_value[1], "")
        pdf(NULL); plot(qtl); write_report(qtl); cat(summary(runs[[1]])$top$id[1:2])""",
        "SingleCellExperiment",
    )
    *strengths, first, second = printed.split()
    assert list(map(float, strengths)) == pytest.approx([plain.genes["neg_log_10_p_value"][0]] * 5, rel=1e-5)
    assert {first, second} == {"v20", "v60"} and "Differences" in (tmp_path / "report.html").read_text("utf-8")
