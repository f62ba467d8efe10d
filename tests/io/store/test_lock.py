"""A store's lock where the file system has no flock, which no disk here can show for real."""

import errno
import fcntl

import pytest

from xda.errors import StoreError
from xda.io.store.lock import held, is_held


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_the_error_names_the_file_to_remove(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "No locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with held(tmp_path):
        assert is_held(tmp_path) is None
        with pytest.raises(StoreError, match=r"no flock.*remove .*driver\.lock"), held(tmp_path):
            pass
    with held(tmp_path):
        assert (tmp_path / "files/driver.lock").exists()
