import os
import subprocess
import sys

import pytest


def test_kernels_are_cached_where_the_install_is_read_only(tmp_path):
    (tmp_path / "module.py").write_text(
        "from voldor_ros.runtime.jit import kernel\n@kernel\ndef one():\n    return 1\n"
    )
    for blocked in ("__pycache__", "home"):  # A file in a folder's place stops even root.
        (tmp_path / blocked).touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "home"), "HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", "from module import one; one(); print(len(one.stats.cache_hits))"]
    hits = [subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip() for _ in range(2)]
    assert hits == ["0", "1"]


def start(folder, before=""):
    """The result of a kernel with two signatures, the hits of its cache, and what was said."""
    source = "from voldor_ros.runtime.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    if not (folder / "module.py").exists():
        (folder / "module.py").write_text(source)
    code = f"{before}\nfrom module import double\nprint(double(4), double(0.25), len(double.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    return done.stdout.strip(), done.stderr


@pytest.mark.parametrize(
    "spoil",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:1000] + bytes(512) + own[1512:],
        lambda own, other: other,
    ],
    ids=["empty", "cut", "a block of zeros", "exchanged"],
)
def test_a_damaged_cache_is_made_anew(tmp_path, spoil):
    start(tmp_path)
    files = list((tmp_path / "cache").rglob("*.nbc"))
    contents = [file.read_bytes() for file in files]
    assert len(files) == 2
    for file, own, other in zip(files, contents, reversed(contents), strict=True):
        file.write_bytes(spoil(own, other))
    assert [start(tmp_path), start(tmp_path)] == [("8 0.5 0", ""), ("8 0.5 2", "")]


def test_a_full_cache_costs_one_warning_and_an_edit_is_noticed(tmp_path):
    result, said = start(tmp_path, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert result == "8 0.5 0"
    assert said.count("cannot be kept") == said.count(str(tmp_path / "cache")) == 1
    assert start(tmp_path) == ("8 0.5 0", "")
    (tmp_path / "module.py").write_text((tmp_path / "module.py").read_text().replace("2 * x", "20 * x"))
    assert start(tmp_path) == ("80 5.0 0", "")
