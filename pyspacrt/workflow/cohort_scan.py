"""What single variants and sets of them share: the null models, fitted a pass's traits at a time, and their scans."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt.gwas.findings.tally import Tally
from pyspacrt.gwas.inputs.checked_inputs import OpenedCohort
from pyspacrt.gwas.null_models.all_traits import Fitted, NullModels
from pyspacrt.gwas.passes import PANEL, schedule
from pyspacrt.io.results.files import PLACE, interleaved, joined
from pyspacrt.io.results.score_file import SCORES
from pyspacrt.scan.first_run import has_compiled_before
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.helpers import Helpers
from pyspacrt.scan.identity import is_path
from pyspacrt.scan.job import Job, Part, Resources
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.workflow.reading import STUDIES
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.study import Study

JobMaker = Callable[[Any, NullModels, list[list[Fitted]], int], Job]
"""From the opened inputs, the null models, some panels of their fits, and the number of threads."""
_WARM_UP = "pyspacrt.workflow.warm_up:cohort_kernels"
_LARGE_BYTES = 16 << 20
"""A scan of so many bytes of genotypes takes seconds, so its helper processes start while its tables are read."""


def cohort_study(
    kind: str, genotypes: Any, open_cohort: Callable[[int], OpenedCohort], options: Any, make_job: JobMaker
) -> Study:
    """Open the inputs, check the folder, fit the null models, and run the jobs that `make_job` builds on them."""
    paths = list(genotypes) if isinstance(genotypes, list | tuple) else [genotypes]
    with running(options) as (resources, folder):
        # A block of a matrix in memory would cost more to send than to test.
        may_help = all(map(is_path, paths)) and resources.client is None
        with closing(Helpers((resources.threads - 1) * may_help, _WARM_UP, folder.path if folder else None)) as helpers:
            if may_help and resources.memory is None and _is_large(paths, resources) and has_compiled_before():
                helpers.start()
            scan = _CohortScan(kind, open_cohort, options, make_job, replace(resources, helpers=helpers), folder)
            if folder is None:
                return STUDIES[kind](scan.in_memory())
            scan.into_folder(folder)
        del scan
        return conclude(folder, options)


def _is_large(paths: list[Any], resources: Resources) -> bool:
    """Whether one shard's share of the genotype files reaches `_LARGE_BYTES`. A path may be a PLINK prefix."""
    names = (f"{Path(path).expanduser()}{ending}" for path in paths for ending in ("", ".bed", ".pgen"))
    total_bytes = sum(file.stat().st_size for file in map(Path, names) if file.is_file())
    _, n_shards = resources.shard
    return total_bytes >= _LARGE_BYTES * n_shards


class _CohortScan:
    def __init__(
        self,
        kind: str,
        open_cohort: Callable[[int], OpenedCohort],
        options: Any,
        make_job: JobMaker,
        resources: Resources,
        folder: RunFolder | None,
    ) -> None:
        self._kind, self._make_job = kind, make_job
        self._max_p = getattr(options, "max_p", None)
        self._warned: list[str] = []
        with keeping_warnings(self._warned):
            self._opened = opened = open_cohort(resources.threads)
        if folder:
            folder.admit(
                kind, *opened.identity(), options.overwrite, [SCORES] if getattr(options, "save_scores", False) else []
            )
        with keeping_warnings(self._warned):
            self._nulls = opened.null_models()
        # A set's rows are not merged across panels, so its traits all share one pass.
        self._panel = PANEL if kind == "gwas" else len(self._nulls.names)
        rows = 0 if self._max_p or kind != "gwas" else opened.block_size
        n = len(opened.source.samples)
        self._schedule = schedule(self._nulls, n, rows, opened.held_bytes, resources, self._panel)
        assert (helpers := resources.helpers) is not None
        helpers.count = min(helpers.count, self._schedule.helpers)
        self._resources = resources if helpers.count else replace(resources, helpers=None)

    def _jobs(self) -> Iterator[Job]:
        """One for each pass. The caller drops each before it asks for the next."""
        names, size = self._nulls.names, self._schedule.traits
        for first in range(0, len(names), size):
            yield self._job(names[first : first + size], first // self._panel)

    def _job(self, names: list[str], first_panel: int) -> Job:
        """Fit these traits' null models, and make the pass that tests them. Its panels count from `first_panel`."""
        nulls, threads, panel = self._nulls, self._schedule.threads, self._panel
        with keeping_warnings(self._warned):
            fitted = nulls.fit(names, threads)
        for note in nulls.notes(names):
            logging.getLogger("pyspacrt").info(note)
        if names[-1] == nulls.names[-1]:
            nulls.forget_covariates()
        panels = [[model for models in fitted[k : k + panel] for model in models] for k in range(0, len(names), panel)]
        job = self._make_job(self._opened, nulls, panels, threads)
        return replace(job, panels=range(first_panel, first_panel + len(panels)))

    def _described(self) -> dict[str, Any]:
        nulls = self._nulls
        summary: dict[str, Any] = {"notes": nulls.notes(), "warnings": list(dict.fromkeys(self._warned))}
        summary["cases_and_controls"] = nulls.cases_and_controls()
        if self._max_p:
            summary["max_p"] = self._max_p
            summary["notes"].append(f"The results keep only the tests with p < {self._max_p:g}; the counts are of all.")
        return {"tables": [{"name": "results"}], "summary": summary, "input_names": self._opened.input_names}

    def into_folder(self, folder: RunFolder) -> None:
        panels = -(-len(self._nulls.names) // self._panel)
        for job in self._jobs():
            if job.panels.start == 0:
                folder.begin(blocks=job.count, **({"panels": panels} if panels > 1 else {}), **self._described())
            folder.extend_summary(self._described()["summary"])
            job.into_folder(folder, self._resources)
            del job

    def in_memory(self) -> RunInMemory:
        """Run every pass. Each adds its panels' rows to the same blocks of variants, which are joined at the end."""
        blocks: list[list[Part]] = []
        tally = Tally({})
        for job in self._jobs():
            blocks = blocks if job.panels.start else [[] for _ in range(job.count)]
            for block, parts in zip(blocks, job.parts(self._resources), strict=True):
                block += (part._replace(tally=None) for part in parts)
                for arrays in filter(None, (part.tally for part in parts)):
                    tally.add_stored(arrays)
            del job
        results = plain_text(joined(_in_order(blocks.pop(0)) for _ in range(len(blocks))))
        manifest = {"kind": self._kind, "settings": {}, **self._described()}
        return RunInMemory(manifest, {"results": results}, tally.stored())


def _in_order(parts: list[Part]) -> pd.DataFrame:
    """One block's rows, from each panel."""
    return interleaved([part.frame.assign(**{PLACE: part.places}) for part in parts]) if parts[1:] else parts[0].frame
