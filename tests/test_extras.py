import os
import sys

import pytest

from torch_pnsgld._extras import require


def test_a_missing_extra_names_commands_that_work():
    with pytest.raises(ImportError, match=r'pip install no_such_package\..*pip install "\.\[plots\]"'):
        require("no_such_package.inner", "plots", "Plotting")


def test_a_package_that_cannot_write_its_cache(tmp_path, monkeypatch):
    (tmp_path / "caching").mkdir()
    (tmp_path / "caching" / "inner.py").write_text("")
    (tmp_path / "caching" / "__init__.py").write_text(
        "import os, caching.inner\nos.makedirs(os.environ['XDG_CACHE_HOME'] + '/caching')"
    )
    (tmp_path / "broken.py").write_text("raise PermissionError('read-only')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "broken.py"))
    assert require("caching", "plots", "Plotting").inner is sys.modules.pop("caching.inner")
    del sys.modules["caching"]
    with pytest.raises(ImportError, match=r"read-only.*XDG_CACHE_HOME"):
        require("broken", "plots", "Plotting")
    assert os.environ["XDG_CACHE_HOME"] == str(tmp_path / "broken.py")
