"""R's results on a study's simulated data: live where the packages load, and otherwise as recorded."""

import gzip
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pyspacrt_r
from validation.harness import Skipped, Study

FORMAT_VERSION = 1
FOLDER = Path(__file__).parent / "recorded"


def checksum(arrays: Sequence[np.ndarray]) -> str:
    # Rounded, since the last bit of a simulated number can differ between platforms.
    rounded = (np.rint(np.asarray(array, dtype=float) * 1e6).astype("<i8").tobytes() for array in arrays)
    return hashlib.sha256(b"".join(rounded)).hexdigest()[:16]


class RResults:
    def __init__(self, study: Study, packages: Sequence[str]) -> None:
        self._study, self._path = study, FOLDER / f"{study.name}.json.gz"
        self._results: dict[str, Any] = {}
        if study.record and study.quick:
            raise SystemExit("--record renews the full records; leave out --quick.")
        try:
            self._versions = {
                "R" if name == "base" else name: pyspacrt_r.package_version(name) for name in ("base", *packages)
            }
            self._is_live = True
        except pyspacrt_r.RUnavailableError as error:
            if study.record:
                raise SystemExit(f"--record needs R. {error}") from None
            if not self._path.exists():
                raise Skipped(f"there are no recorded results either. {error}") from None
            stored = json.loads(gzip.decompress(self._path.read_bytes()))
            self._is_live = False
            self._versions = stored["versions"]
            self._results = stored["results"]
        study.versions |= self._versions
        study.note(
            "R was called live."
            if self._is_live
            else "R's results are the recorded ones, since its packages are absent."
        )

    def get(self, label: str, data: Sequence[np.ndarray], compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if self._is_live:
            self._results[label] = {"checksum": checksum(data), **compute()}
        elif self._results.get(label, {}).get("checksum") != checksum(data):
            raise SystemExit(
                f"Data set {label} is not the one recorded in {self._path}. Renew the records with --record."
            )
        return self._results[label]

    def save(self) -> None:
        if self._study.record:
            stored = {"format_version": FORMAT_VERSION, "versions": self._versions, "results": self._results}
            FOLDER.mkdir(exist_ok=True)
            self._path.write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))
