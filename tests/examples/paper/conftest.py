import urllib.request

import pytest

from .tables import ALL, cells, delimited, make_up


@pytest.fixture(autouse=True)
def _no_network_and_no_real_cache(monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr(urllib.request, "urlopen", refuse)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for dataset in ALL:
        (folder / dataset.filenames[0]).write_text(delimited(cells(dataset, *make_up(dataset))))
    return folder
