"""As on macOS and ARM. CI also runs this where python-casacore is truly absent."""

import sys

import pytest

from muffin_task import InputError, image
from muffin_task.formats import open_cube


@pytest.mark.parametrize("use", [open_cube, lambda path: image(path, imsize=32)])
def test_a_table_gets_one_line_saying_what_to_install(tmp_path, monkeypatch, use):
    for module in ("casacore", "casacore.tables", "casacore.images"):
        monkeypatch.setitem(sys.modules, module, None)
    for folder in (tmp_path, tmp_path / "SPECTRAL_WINDOW", tmp_path / "DATA_DESCRIPTION"):
        folder.mkdir(exist_ok=True)
        (folder / "table.dat").touch()
    with pytest.raises(InputError, match=r"\A[^\n]* needs python-casacore .*conda install.*\Z"):
        use(tmp_path)
