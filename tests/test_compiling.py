import os
import subprocess
import sys
from pathlib import Path

import lpmdp

KERNEL = """
from lpmdp.compiling import compiled

@compiled()
def double(x):
    return 2 * x

print(double(21))
"""


def test_a_kernel_runs_where_no_folder_can_be_written(tmp_path):
    # A file in a folder's place stops root too, which permissions would not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    (tmp_path / "kernel.py").write_text(KERNEL)
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    environment = os.environ | homes | {"PYTHONPATH": str(Path(lpmdp.__file__).parents[1])}
    done = subprocess.run([sys.executable, tmp_path / "kernel.py"], env=environment, capture_output=True)
    assert done.stdout.split() == [b"42"], done.stderr


def test_every_kernel_uses_the_shared_decorator():
    sources = Path(lpmdp.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "njit" in path.read_text(encoding="utf-8")] == ["compiling.py"]
