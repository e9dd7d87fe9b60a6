"""Families, variant sets, meta-analysis and gene sets run on Dask and resume, as single tests do."""

import errno

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import pyspacrt as ps
from pyspacrt.scan.folder import RunFolder

RNG, N = np.random.default_rng(0), 1000
G = RNG.binomial(2, np.geomspace(0.005, 0.2, 12), (N, 12))
Y = RNG.binomial(1, 0.05 * 1.5 ** G[:, -1])
SCREEN = ps.simulate.screen(1000, 9, 4, 20, prevalence=0.1, rng=0)


def families(**options):
    grm = sparse.kron(sparse.eye_array(N // 2), [[1, 0.5], [0.5, 1]], format="csc")
    return ps.run_gwas(G, Y, method="spagrm", grm=grm, **options)


def variant_sets(**options):
    return ps.run_set_tests(G, Y, sets={"a": range(4), "b": range(4, 8), "c": range(8, 12)}, **options)


def meta_analysis(**options):
    places = {"chromosome": ["1", "2", "3"] * 4, "base_pair_location": range(1, 13)}
    studies = [ps.run_gwas(G[k::2], Y[k::2]).assign(**places, effect_allele="A", other_allele="G") for k in range(2)]
    return ps.meta_analyze(studies, **options)


def gene_sets(**options):
    sets = {"a": SCREEN.gene_names[:4], "b": SCREEN.gene_names[4:]}
    return ps.run_screen(*SCREEN[:3], gene_names=SCREEN.gene_names, gene_sets=sets, **options)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("run", [families, variant_sets, meta_analysis, gene_sets])
def test_dask_gives_the_same_table(run, client):
    expected = run()
    assert expected["p_value"].notna().all()
    done_before = client.cluster.scheduler.n_tasks
    pd.testing.assert_frame_equal(run(client=client), expected)
    assert client.cluster.scheduler.n_tasks > done_before


@pytest.mark.parametrize("run", [families, variant_sets, meta_analysis])
def test_a_stopped_run_resumes_without_redoing_its_block(run, tmp_path, monkeypatch):
    monkeypatch.setattr("pyspacrt.sets.plan._SETS_A_BLOCK", 1)
    save, saved = RunFolder.save_block, []

    def stop_after_the_first(folder, number, *block):
        save(folder, number, *block)
        saved.append(number)
        if len(saved) == 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RunFolder, "save_block", stop_after_the_first)
    options = {"out": tmp_path, "threads": 1, "report": False}
    with pytest.raises(OSError, match="No space"):
        run(**options)
    assert np.allclose(run(**options)["p_value"], run()["p_value"], rtol=1e-9, atol=0)
    assert len(saved) == len(set(saved))
