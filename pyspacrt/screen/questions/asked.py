"""A prepared screen with all that is asked of it: the tables that it will have, and the one job that fills them.

The job's blocks are those of the pairs and gene sets, then those of the groups, and then those of the interactions.
`preparation.table_plan` says how a table is described.
"""

from typing import Any

import pandas as pd

from pyspacrt.scan.budget import Allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.gene_sets import held_out_samples_of_sets
from pyspacrt.screen.questions.group_setup import GroupQuestions
from pyspacrt.screen.questions.interaction_setup import interaction_jobs
from pyspacrt.screen.questions.state_shifts import state_shifts_job
from pyspacrt.screen.questions.target_facts import target_facts


class Questions:
    """The job and the tables of a whole analysis. Of a run's shards, only one needs to be `with_target_facts`."""

    tables: list[dict[str, Any]]
    target_facts: pd.DataFrame | None
    """What is known of each target before any pair is tested."""
    job: Job
    checks_of_samples: dict[str, Any]
    """By table, for the verdict: how the tests of each sample against its replicates came out."""

    def __init__(self, prepared: PreparedScreen, resources: Resources, with_target_facts: bool = True) -> None:
        self._prepared = prepared
        opened = prepared.opened
        self.tables = list(prepared.planned.tables)
        self.target_facts = target_facts(prepared) if with_target_facts else None
        self.job = prepared.job(resources)  # Second, so that the broad test has freed its memory.

        # Where samples are the units, each table is checked by testing each sample against its replicates.
        held_out = {"results": prepared.noise.held_out_samples(opened.options.calibration_pairs)}
        if opened.gene_sets and held_out["results"]:
            held_out["gene_sets"] = held_out_samples_of_sets(prepared.screen, opened.gene_sets, prepared.settings)

        if opened.groups is not None:
            groups = GroupQuestions(prepared)
            if self.target_facts is not None:
                self.target_facts = self.target_facts.join(groups.shares)
            job, tables = groups.job(resources, self.job.held)
            self._append(job, tables)
            job, n_rows = state_shifts_job(prepared, groups.labels, Allowance(self.job.threads, self.job.spare))
            self._append(job, {"group_shares": {"rows": [0, n_rows], "in_order": True}})
            held_out["group_results"] = groups.held_out_samples()

        if opened.options.interactions:
            for job, tables in interaction_jobs(prepared, resources, self.job.held):
                self._append(job, tables)

        self.checks_of_samples = {name: tests.summary() for name, tests in held_out.items() if tests}

    def _append(self, job: Job, tables: dict[str, dict[str, Any]]) -> None:
        """Put a job's blocks after those so far. `tables` has, by name, the entries that differ from the usual ones."""
        blocks = [self.job.count, self.job.count + job.count]
        is_grid = not self._prepared.opened.discovery
        for name, entries in tables.items():
            place = {"name": name, "blocks": blocks, "in_order": is_grid}
            self.tables.append(place | self._prepared.planned.q_values(name) | entries)
        self.job = self.job.then(job)
