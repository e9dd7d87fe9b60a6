"""What the parts of the speed benchmark share."""

from pathlib import Path
from typing import Any

import pyspacrt_r
from validation.harness import Study


class Benchmark:
    def __init__(self, study: Study, folder: Path) -> None:
        self.study, self.folder, self.rows = study, folder, list[dict[str, Any]]()

    def ratio(self, workload: str, ours: float, peer: str, theirs: float, low: float) -> None:
        self.rows.append(
            {"workload": workload, "seconds": ours, "peer": peer, "peer_seconds": theirs, "times_faster": theirs / ours}
        )
        unit, scale = ("ms", 1000) if max(ours, theirs) < 0.1 else ("s", 1)
        times = f"{scale * ours:.3g} {unit} against {scale * theirs:.3g} {unit}"
        self.study.check(f"{workload}: speed over {peer} ({times})", theirs / ours, low=low)

    def has_r(self, package: str) -> bool:
        try:
            self.study.versions[package] = pyspacrt_r.package_version(package)
        except pyspacrt_r.RUnavailableError as error:
            self.study.skip(f"the comparison with R's {package}", error)
        return package in self.study.versions
