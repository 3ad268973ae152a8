"""The check before an allocation."""

import pytest

from torch_pnsgld import _memory


def test_what_does_not_fit_is_refused_in_words(monkeypatch):
    monkeypatch.setattr(_memory, "free_memory", lambda _: 10**9)
    _memory.require_memory(10**9, "The draws", "Thin them.")
    with pytest.raises(
        ValueError, match=r"^The draws would take 40 GB, but only 1 GB are free\. Thin them\.$"
    ):
        _memory.require_memory(4e10, "The draws", "Thin them.")


def test_no_device_has_an_exabyte(device):
    with pytest.raises(ValueError, match="are free"):
        _memory.require_memory(2**60, "The draws", "Thin them.", device)
