"""A run's output folder: its manifest, its finished blocks, and what may be overwritten.

docs/outputs.md describes the stored format. Blocks and the manifest carry their format's version.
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
from pyspacrt.io.results.files import PLACE, atomic, interleaved
from pyspacrt.io.text import existing
from pyspacrt.scan.identity import content_digest, is_path
from pyspacrt.scan.lock import manifest_lock

FORMAT_VERSION = 2
"""The newest. A folder has it only if it needs it: with several panels of traits, or with `max_p`."""
TESTS_LEFT_OUT = "tests_left_out.npz"
_TABLES: tuple[str, ...] = ("results", "calibration", "power", "knockdown", "gene_sets", "gene_set_calibration")
_TABLES += ("group_results", "group_differences", "group_shares", "interactions")
_STAGED = ("assignments.tsv", "genes.tsv", "cell_qc.tsv")
_OUTPUTS = [
    *(f"{table}.{kind}" for table in _TABLES for kind in ("tsv", "parquet")),
    *_STAGED,
    "guide_effects.tsv",
    "targets.tsv",
    "guides.tsv",
    "lead_variants.tsv",
    TESTS_LEFT_OUT,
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
            # Only a GWAS has a second format.
            if version > (FORMAT_VERSION if self.manifest.get("kind") == "gwas" else 1):
                raise InputError(f"{file} has format {version}, from a newer pyspacrt; upgrade to open it.")

    def require_run(self) -> "RunFolder":
        if not self.manifest:
            raise InputError(f"{self.path} has no run.json. Give the --out folder of a screen or gwas run.")
        return self

    def admit(
        self,
        kind: str,
        settings: dict[str, Any],
        inputs: Sequence[Any],
        overwrite: bool,
        further_outputs: Sequence[str] = (),
    ) -> None:
        """Refuse a run that would mix with or replace another, or its own input. Nothing is changed until `begin`.

        `further_outputs` are the names of files that only this kind of run writes.
        """
        names = [*_OUTPUTS, *further_outputs, *self.manifest.get("files", [])]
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
            layout = [description.get(key) for key in ("blocks", "panels")]
            if self._resumes and layout != [self.manifest.get(key) for key in ("blocks", "panels")]:
                # Its blocks were cut otherwise, by an earlier build of this release.
                self._resumes = False
                for block in self.work.glob(self.staged("*.npz").name):
                    block.unlink()
            if not self._resumes:
                state = {"complete": False, "files": self.manifest.get("files", [])}
                is_new = "panels" in description or self._identity["settings"].get("max_p")
                version = FORMAT_VERSION if is_new and self._identity["kind"] == "gwas" else 1
                self.manifest = {"format_version": version, **self._identity, **state, **description}
                self.save_manifest()

    def extend_summary(self, summary: dict[str, Any]) -> None:
        """With the notes of more traits. Another shard may have come further already."""
        with manifest_lock(self.path):
            self.manifest = RunFolder(self.path).manifest
            if len(summary["notes"]) > len(self.manifest["summary"]["notes"]):
                self.manifest["summary"] = summary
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

    @property
    def panels(self) -> int:
        """Each block has a file for each panel of traits."""
        return self.manifest.get("panels", 1)

    @property
    def file_numbers(self) -> range:
        return range(self.manifest["blocks"] * self.panels)

    def file_number(self, block: int, panel: int) -> int:
        return panel * self.manifest["blocks"] + block

    def has_panels(self, block: int, panels: range) -> bool:
        return all(self.has_block(self.file_number(block, panel)) for panel in panels)

    def _tally_path(self, number: int) -> Path:
        return self.staged(f"{number:07d}-tally.npz")

    def save_tally(self, number: int, arrays: dict[str, np.ndarray]) -> None:
        save_arrays(self._tally_path(number), arrays)

    def tallies(self, numbers: Sequence[int] | None = None) -> Iterator[dict[str, np.ndarray]]:
        for number in self.file_numbers if numbers is None else numbers:
            try:
                yield read_arrays(self._tally_path(number))
            except InputError:
                raise self._damaged(number) from None

    def _damaged(self, number: int) -> InputError:
        self._block_path(number).unlink()
        return InputError(f"Block {number} in {self.work} was damaged. Run the analysis again to redo it.")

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
                arrays[name], levels[name] = codes.astype(np.int32), distinct.tolist()
        header = json.dumps({"format_version": 1, "columns": list(frame), "levels": levels})
        with atomic(self._block_path(number)) as stream:
            np.savez(stream, _header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)

    def blocks(self, columns: list[str] | None = None, numbers: Sequence[int] | None = None) -> Iterator[pd.DataFrame]:
        for number in range(self.manifest["blocks"]) if numbers is None else numbers:
            if self.panels == 1:
                yield self.read_block(number, columns)
                continue
            files = (self.file_number(number, panel) for panel in range(self.panels))
            yield interleaved([self.read_block(file, columns and [*columns, PLACE]) for file in files])

    def read_block(self, number: int, columns: list[str] | None = None) -> pd.DataFrame:
        try:
            with np.load(self._block_path(number)) as stored:
                header = json.loads(stored["_header"].tobytes())
                # A panel of quantitative traits has no columns of cases.
                names = [name for name in columns or header["columns"] if self.panels == 1 or name in stored]
                arrays = {name: stored[name] for name in names}
        except (zipfile.BadZipFile, ValueError, EOFError):
            raise self._damaged(number) from None
        for name in arrays.keys() & header["levels"].keys():
            arrays[name] = _text_column(name, arrays[name], header["levels"][name])
        return pd.DataFrame(arrays, copy=False)

    def gather(self, other: "RunFolder") -> None:
        """Copy in the blocks of a shard that wrote to a folder of its own."""
        self._identity = self.manifest
        if changes := self._differences(other.manifest):
            raise InputError(f"{other.path} and {self.path} hold runs with different {', '.join(changes)}.")
        if other.file_numbers != self.file_numbers:
            raise InputError(f"{other.path} and {self.path} were cut into different blocks; run both with one install.")
        for number in self.file_numbers:
            if other.has_block(number) and not self.has_block(number):
                for file in filter(Path.exists, (other._tally_path(number), other._block_path(number))):
                    with atomic(self.work / file.name) as stream:
                        stream.write(file.read_bytes())
        for file in [*other.staged_by_shards("guide_effects"), *other.staged_by_shards("guide_rates")]:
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


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, format_version=FORMAT_VERSION, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as stored:
            return dict(stored)
    except (zipfile.BadZipFile, ValueError, EOFError, FileNotFoundError):
        raise InputError(f"{path} is missing or damaged. Copy it again, or run the analysis again.") from None


def _text_column(name: str, codes: np.ndarray, levels: list[str]) -> Any:
    """Categories, unless they are variants' IDs that hardly repeat: those would only be hashed again and again."""
    if name == "id" and 2 * len(levels) > codes.size:
        return pd.Series(np.array([*levels, None], dtype=object)[codes], dtype=object)
    return pd.Categorical.from_codes(codes, levels)
