"""A prepared screen with all that is asked of it: the tables that it will have, and the one job that fills them."""

from typing import Any

from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.gene_sets import held_out_samples_of_sets
from pyspacrt.screen.questions.group_setup import GroupQuestions
from pyspacrt.screen.questions.interaction_setup import interaction_jobs
from pyspacrt.screen.questions.target_facts import target_facts


class Questions:
    def __init__(self, prepared: PreparedScreen, resources: Resources, with_target_facts: bool = True) -> None:
        self._prepared = prepared
        opened = prepared.opened
        self.tables = list(prepared.planned.tables)
        self.target_facts = target_facts(prepared) if with_target_facts else None
        """What is known of each target before any pair is tested."""
        self.job = prepared.job(resources)  # Second, so that the broad test has freed its memory.
        held_out = {"results": prepared.noise.held_out_samples(opened.options.calibration_pairs)}
        if opened.gene_sets and held_out["results"]:
            held_out["gene_sets"] = held_out_samples_of_sets(prepared.screen, opened.gene_sets, prepared.settings)
        if opened.groups is not None:
            groups = GroupQuestions(prepared)
            self.target_facts = None if self.target_facts is None else self.target_facts.join(groups.shares)
            self._add(*groups.job(resources, self.job.held))
            held_out["group_results"] = groups.held_out_samples()
        if opened.options.interactions:
            for job, tables in interaction_jobs(prepared, resources, self.job.held):
                self._add(job, tables)
        self.checks_of_samples = {name: tests.summary() for name, tests in held_out.items() if tests}
        """By table, for the verdict."""

    def _add(self, job: Job, tables: dict[str, dict[str, Any]]) -> None:
        """The job's blocks follow those so far."""
        place = {
            "blocks": [self.job.count, self.job.count + job.count],
            "in_order": not self._prepared.opened.discovery,
        }
        self.tables += [
            {"name": name} | place | self._prepared.planned.q_values(name) | entry for name, entry in tables.items()
        ]
        self.job = self.job.then(job)
