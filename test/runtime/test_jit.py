import os
import subprocess
import sys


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
