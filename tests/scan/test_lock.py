import pytest

import pyspacrt as ps
from pyspacrt.scan import lock


def test_the_library_that_locks_on_windows_keeps_the_same_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "IS_WINDOWS", True)
    with lock.folder_lock(tmp_path, (1, 2)), lock.folder_lock(tmp_path, (2, 2)):
        for shard in (None, (1, 2)):
            with pytest.raises(ps.InputError, match="Another run is writing"), lock.folder_lock(tmp_path, shard):
                pass
    with lock.folder_lock(tmp_path, None), lock.manifest_lock(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []
