"""Studies as R holds them: their tables, and as text all else that a report needs, so that they survive `saveRDS`."""

import base64
import io
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspacrt._from_r import messages

if TYPE_CHECKING:
    from pyspacrt.workflow.study import Study


def for_r(study: "Study") -> dict[str, Any]:
    """A whole study. A shard has only a summary."""
    if study._shard:
        return {"tables": {}, "run": {"summary": study.summary()}}
    return {"tables": study._stored_tables(), "run": _run_for_r(study, study._run.manifest)}


def table_for_r(study: "Study", results: pd.DataFrame, options: Any) -> dict[str, Any]:
    """A study whose `results` are all that the user sees."""
    from pyspacrt.report.page import versions

    fields = {"table": results, "notes": np.array(results.attrs["notes"], dtype=object)}
    if study._shard:
        return fields | {"run": {"summary": study.summary()}}
    manifest = study._run.manifest
    if not manifest["settings"]:  # Python's own callers get only the table of a run in memory, so it records none.
        manifest = manifest | {"settings": _plain_settings(options), "versions": versions()}
    return fields | {"run": _run_for_r(study, manifest)}


def _plain_settings(options: Any) -> dict[str, Any]:
    """Without the columns that were given as values, and without a seed that was drawn and never used."""
    from pyspacrt.scan.identity import recorded_settings

    settings = recorded_settings(options)
    if getattr(options, "tail", None) != "monte_carlo":
        settings.pop("seed", None)
    return {name: value for name, value in settings.items() if not hasattr(value, "shape")}


def _run_for_r(study: "Study", manifest: dict[str, Any]) -> dict[str, Any]:
    summary = messages.for_r(study.summary(), "")
    run: dict[str, Any] = {"summary": summary, "kind": manifest["kind"], "manifest": json.dumps(manifest, default=str)}
    if "max_p" in manifest["summary"]:
        tally = study._report.tally  # type: ignore[attr-defined]
        run["n_tests"] = sum(tally.histogram(trait)["weight"].sum() for trait in tally.traits)
        packed = io.BytesIO()
        arrays: dict[str, Any] = study._run.tests_left_out()
        np.savez_compressed(packed, **arrays)
        run["tests_left_out"] = base64.b64encode(packed.getvalue()).decode()
    return run


def from_r(manifest: str, tables: dict[str, pd.DataFrame], tests_left_out: str | None = None) -> "Study":
    from pyspacrt.scan.stored import RunInMemory
    from pyspacrt.workflow.reading import STUDIES

    tally = dict(np.load(io.BytesIO(base64.b64decode(tests_left_out)))) if tests_left_out else {}
    run = RunInMemory(json.loads(manifest), tables, tally)
    return STUDIES[run.manifest["kind"]](run)
