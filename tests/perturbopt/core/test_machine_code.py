import importlib.util
import shutil

import numba
import pytest

SOURCE = """
from _perturbopt_common.machine_code import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would. Its cache is in `tmp_path / "cache"`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.double

    return load


def zeros_in_the_middle(data):
    middle = len(data) // 4
    return data[:middle] + bytes(middle) + data[2 * middle :]


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:40], zeros_in_the_middle])
def test_a_damaged_cache_is_compiled_again_and_mended(load, tmp_path, suffix, damage):
    assert load()(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    again = load()
    assert again(3) == 6 and not again.stats.cache_hits
    mended = load()
    assert mended(4) == 8 and mended.stats.cache_hits


def test_a_cache_that_cannot_be_written_is_done_without(load, tmp_path):
    double = load()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()  # A file in the way stops even root.
    assert double(2) == 4
