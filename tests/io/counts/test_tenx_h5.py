import h5py
import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.parametrize("claims", ["barcodes", "features", "both", "indptr"])
def test_an_h5_file_is_refused_before_its_claims_are_read(tmp_path, monkeypatch, claims):
    cells = 99_000_000 if claims == "both" else 1
    sizes = {"barcodes": cells, "indptr": cells + 1, "features": 1} | {claims: 9_000_000}
    with h5py.File(path := tmp_path / "counts.h5", "w") as file:
        group = file.create_group("matrix")
        group["data"], group["indices"], group["shape"] = [1], [0], [1, cells]
        group.create_dataset("indptr", (sizes["indptr"],), "i8")
        group.create_dataset("barcodes", (sizes["barcodes"],), "S18")
        for name in ("id", "name", "feature_type"):
            group.create_dataset(f"features/{name}", (sizes["features"],), "S8")
    read, largest = h5py.Dataset.__getitem__, [0]

    def watched(dataset, *arguments, **options):
        largest.append(dataset.size)
        return read(dataset, *arguments, **options) if dataset.size < 10 else np.empty(0)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", watched)
    with pytest.raises(ps.InputError, match="damaged|labels"):
        ps.assign_guides(path)
    assert max(largest) < 10
