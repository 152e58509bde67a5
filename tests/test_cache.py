"""The compile cache, used by separate processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import srmpc_nb

STEP = """
import logging, sys, srmpc_nb as sr
logging.basicConfig(level=logging.INFO)
print(sr.Model.from_map(lambda x, u, p: [float(sys.argv[1]) * x[0]], nx=1, nu=1).step([1], [0])[0])
"""


def start(script, cache, *arguments, **options):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *arguments], env=environment, **pipes, **options)


def finish(process):
    """What it printed, and whether it compiled."""
    output, log = process.communicate()
    assert process.returncode == 0, log
    return output.split(), "Compiling" in log


def test_two_processes_fill_it_at_once_and_a_changed_constant_misses(tmp_path):
    racing = [start(STEP, tmp_path, "2") for _ in range(2)]
    assert [finish(process)[0] for process in racing] == [["2.0"], ["2.0"]]
    assert sorted(file.suffix for file in (tmp_path / "srmpc_nb").iterdir()) == [".bin", ".py"]
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], False)
    assert finish(start(STEP, tmp_path, "3")) == (["3.0"], True)


def test_damage_is_repaired(tmp_path):
    finish(start(STEP, tmp_path, "2"))
    (entry,) = tmp_path.glob("srmpc_nb/*.bin")
    content = entry.read_bytes()
    for damaged in (b"", content[:2000] + bytes(64) + content[2064:-1] + b"?"):
        entry.write_bytes(damaged)
        assert finish(start(STEP, tmp_path, "2")) == (["2.0"], True)
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], False)


@pytest.mark.skipif(os.name != "posix", reason="sets POSIX permissions")
def test_a_read_only_cache_is_read_and_not_needed(tmp_path):
    finish(start(STEP, tmp_path, "2"))
    # Root may write anywhere, so refuse in the one place that writes.
    refuse = """
import errno, srmpc_nb.storage.files
def refusing(path, mode):
    raise OSError(errno.EROFS, "Read-only file system")
srmpc_nb.storage.files.open = refusing
"""
    assert finish(start(refuse + STEP, tmp_path, "2")) == (["2.0"], False)
    (tmp_path / "a file").touch()
    for script, cache in ((refuse + STEP, tmp_path), (STEP, tmp_path / "a file")):
        output, log = start(script, cache, "3").communicate()
        assert output == "3.0\n"
        assert "cannot write the compile cache" in log


def test_an_edited_kernel_is_not_served_stale(tmp_path):
    package = shutil.copytree(Path(srmpc_nb.__file__).parent, tmp_path / "srmpc_nb")
    assert finish(start(STEP, tmp_path / "cache", "2", cwd=tmp_path)) == (["2.0"], True)
    helpers = package / "kernels" / "matrix.py"
    helpers.write_text(
        helpers.read_text("utf-8").replace("out[i] += scale *", "out[i] += 5.0 * scale *"), "utf-8"
    )
    assert finish(start(STEP, tmp_path / "cache", "2", cwd=tmp_path)) == (["10.0"], True)


def test_problems_cached_by_separate_processes_load_into_a_third(tmp_path):
    script = """
import logging, sys, srmpc_nb as sr
logging.basicConfig(level=logging.INFO)
problems = [
    sr.Problem(sr.Model.from_map(lambda x, u, p: x + u[0], nx=n, nu=1), horizon=1, Q=1, R=1, W=1, V=1)
    for n in map(int, sys.argv[1:])
]
for problem in problems:
    print(round(sr.solve(problem, [6] * problem.model.nx, 1).u[0, 0], 9))
"""
    first, second = (start(script, tmp_path, size) for size in "12")
    assert (finish(first), finish(second)) == ((["-3.0"], True), (["-4.0"], True))
    assert finish(start(script, tmp_path, "2", "1")) == (["-4.0", "-3.0"], False)
