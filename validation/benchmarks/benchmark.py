"""What the parts of the speed benchmark share."""

from pathlib import Path
from typing import Any

import pyspacrt_r
from validation.benchmarks.measure import probe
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

    def two_cores(self, workload: str, *arguments: Any, scan: str = "scan", **options: Any) -> None:
        """The arguments are those of the probe named `scan`, which should be long enough to repay a helper's start."""
        options |= {"out": self.folder / "out"}
        one, two = (probe(scan, *arguments, options | {"threads": threads}, 1) for threads in (1, 2))
        self.ratio(f"{workload} on two cores", two["seconds"], "one core", one["seconds"], 1.8)
        self.study.check(f"{workload}: serial share", two["serial"] / one["seconds"], high=0.03)
        self.study.check(f"{workload}: blocks given to a helper process", two["helped"], low=self.study.size(1, 0))

    def has_r(self, package: str) -> bool:
        try:
            self.study.versions[package] = pyspacrt_r.package_version(package)
        except pyspacrt_r.RUnavailableError as error:
            self.study.skip(f"the comparison with R's {package}", error)
        return package in self.study.versions
