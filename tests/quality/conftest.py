import sys

import pytest


@pytest.fixture
def tools(shared_data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(shared_data.parent / "tools")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    return __import__("fields"), __import__("holdout")
