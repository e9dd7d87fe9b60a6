"""A run's output folder: its manifest, its finished blocks, and what may be overwritten.

docs/scale.md describes the stored format. Blocks and the manifest carry FORMAT_VERSION.
"""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import __version__
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import atomic
from pyspacrt.io.text import existing
from pyspacrt.scan.identity import content_digest, is_path
from pyspacrt.scan.lock import manifest_lock

FORMAT_VERSION = 1
_TABLES: tuple[str, ...] = ("results", "calibration", "power", "knockdown", "gene_sets", "gene_set_calibration")
_TABLES += ("group_results", "group_differences", "interactions")
_STAGED = ("assignments.tsv", "genes.tsv", "cell_qc.tsv")
_OUTPUTS = [
    *(f"{table}.{kind}" for table in _TABLES for kind in ("tsv", "parquet")),
    *_STAGED,
    "guide_effects.tsv",
    "targets.tsv",
    "lead_variants.tsv",
    "report.html",
]


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.work = self.path / "pyspacrt-work"
        self.manifest: dict[str, Any] = {}
        self._written: set[str] = set()
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path} is a file; the output needs a folder.")
        if (file := self.path / "run.json").exists():
            try:
                self.manifest = json.loads(file.read_bytes())
                version = int(self.manifest["format_version"])
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{file} is not a pyspacrt manifest. Choose another folder, or delete it.") from None
            if version > FORMAT_VERSION:
                raise InputError(f"{file} has format {version}, from a newer pyspacrt; upgrade to open it.")

    def require_run(self) -> "RunFolder":
        if not self.manifest:
            raise InputError(f"{self.path} has no run.json. Give the --out folder of a screen or gwas run.")
        return self

    def admit(self, kind: str, settings: dict[str, Any], inputs: Sequence[Any], overwrite: bool) -> None:
        """Refuse a run that would mix with or replace another, or its own input. Nothing is changed until `begin`."""
        names = [*_OUTPUTS, *self.manifest.get("files", [])]
        present = [self.path / name for name in names if (self.path / name).exists()]
        for output in present:
            if any(output.samefile(existing(file)) for file in inputs if is_path(file)):
                raise InputError(f"{output} is an input, and the run would write over it. Choose another --out folder.")
        identity = {
            "kind": kind,
            "version": __version__,
            "settings": settings,
            "inputs": list(map(content_digest, inputs)),
        }
        self._identity = json.loads(json.dumps(identity, default=str))
        changes = self._differences(self.manifest) if self.manifest else []
        self._resumes = bool(self.manifest) and not changes and not self.manifest["complete"]
        if overwrite or self._resumes:
            return
        cure = "Choose another --out folder, or pass --overwrite to replace it."
        if changes:
            raise InputError(f"{self.path} holds a run with different {', '.join(changes)}. {cure}")
        if self.manifest:
            raise InputError(f"{self.path} already holds finished results. {cure}")
        if present:
            raise InputError(f"{self.path} already holds a {present[0].name}. {cure}")

    def _differences(self, other: dict[str, Any]) -> list[str]:
        ours = self._identity["settings"]
        theirs = other["settings"]
        changed = [name for name in ours if ours[name] != theirs.get(name, ours[name])]
        names = [key for key in ("kind", "version", "inputs") if self._identity[key] != other[key]]
        return names + ([f"settings ({', '.join(changed)})"] if changed else [])

    def begin(self, **description: object) -> None:
        """`description` has `blocks` (their number, or None if unknown) and what finishing needs."""
        self.work.mkdir(parents=True, exist_ok=True)
        with manifest_lock(self.path):
            # Another shard may have begun since this one was admitted.
            latest = RunFolder(self.path).manifest
            if latest and latest != self.manifest and (changes := self._differences(latest)):
                raise InputError(
                    f"A shard with different {', '.join(changes)} began in {self.path}. Choose another --out folder."
                )
            if not self._resumes:
                state = {"complete": False, "files": self.manifest.get("files", [])}
                self.manifest = {"format_version": FORMAT_VERSION, **self._identity, **state, **description}
                self.save_manifest()

    def save_manifest(self) -> None:
        with atomic(self.path / "run.json") as stream:
            stream.write(json.dumps(self.manifest, indent=1, default=str).encode())

    @property
    def outputs(self) -> set[str]:
        """The names of this run's finished files."""
        return self._written | set(self.manifest["files"] if self.manifest["complete"] else ())

    def output(self, name: str) -> Path:
        self._written.add(name)
        return self.path / name

    def staged(self, name: str) -> Path:
        """A file that waits for the run to finish. Its name keeps it apart from an overwritten run's."""
        identity = json.dumps([self.manifest[key] for key in ("kind", "version", "settings", "inputs")], sort_keys=True)
        return self.work / f"{hashlib.sha256(identity.encode()).hexdigest()[:12]}-{name}"

    def staged_by_shards(self, name: str) -> list[Path]:
        """The files NAME-1.tsv, NAME-2.tsv, ... that shards have left."""
        return sorted(self.work.glob(self.staged(f"{name}-*.tsv").name))

    def publish_staged(self) -> None:
        for name in _STAGED:
            if self.staged(name).exists():
                # A copy, so that a finish which is cut short can be run again.
                with open(self.staged(name), "rb") as source, atomic(self.output(name)) as stream:
                    shutil.copyfileobj(source, stream)

    def _block_path(self, number: int) -> Path:
        return self.staged(f"{number:07d}.npz")

    def has_block(self, number: int) -> bool:
        return zipfile.is_zipfile(self._block_path(number))

    def save_block(self, number: int, frame: pd.DataFrame) -> None:
        arrays: dict[str, Any] = {}
        levels = {}
        for name, column in frame.items():
            if pd.api.types.is_numeric_dtype(column.dtype):
                arrays[name] = column.to_numpy()
            else:
                codes, distinct = pd.factorize(column)
                arrays[name], levels[name] = codes.astype(np.int32), list(distinct)
        header = json.dumps({"format_version": FORMAT_VERSION, "columns": list(frame), "levels": levels})
        with atomic(self._block_path(number)) as stream:
            np.savez(stream, _header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)

    def blocks(self, columns: list[str] | None = None, numbers: Sequence[int] | None = None) -> Iterator[pd.DataFrame]:
        for number in range(self.manifest["blocks"]) if numbers is None else numbers:
            try:
                with np.load(self._block_path(number)) as stored:
                    header = json.loads(stored["_header"].tobytes())
                    arrays = {name: stored[name] for name in columns or header["columns"]}
            except (zipfile.BadZipFile, ValueError, EOFError):
                self._block_path(number).unlink()
                raise InputError(
                    f"Block {number} in {self.work} was damaged. Run the analysis again to redo it."
                ) from None
            for name in arrays.keys() & header["levels"].keys():
                arrays[name] = _text_column(name, arrays[name], header["levels"][name])
            yield pd.DataFrame(arrays, copy=False)

    def gather(self, other: "RunFolder") -> None:
        """Copy in the blocks of a shard that wrote to a folder of its own."""
        self._identity = self.manifest
        if changes := self._differences(other.manifest):
            raise InputError(f"{other.path} and {self.path} hold runs with different {', '.join(changes)}.")
        for number in range(self.manifest["blocks"]):
            if other.has_block(number) and not self.has_block(number):
                with atomic(self._block_path(number)) as stream:
                    stream.write(other._block_path(number).read_bytes())
        for file in other.staged_by_shards("guide_effects"):
            with atomic(self.work / file.name) as stream:
                stream.write(file.read_bytes())

    def complete(self) -> None:
        """Mark the run finished, and clear its blocks and whatever an overwritten run left."""
        replaced = {Path(name).name for name in ["report.html", *self.manifest["files"]]} - self._written
        for stale in [
            *(self.path / name for name in replaced),
            *self.path.glob(".*.partial"),
            *self.path.glob(".pyspacrt-*.lock"),
        ]:
            stale.unlink(missing_ok=True)
        self.manifest |= {"complete": True, "files": sorted(self._written)}
        self.save_manifest()
        shutil.rmtree(self.work, ignore_errors=True)


def _text_column(name: str, codes: np.ndarray, levels: list[str]) -> Any:
    """Categories, unless they are variants' IDs that hardly repeat: those would only be hashed again and again."""
    if name == "id" and 2 * len(levels) > codes.size:
        return pd.Series(np.array([*levels, None], dtype=object)[codes], dtype=object)
    return pd.Categorical.from_codes(codes, levels)
