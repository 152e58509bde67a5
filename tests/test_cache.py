"""The compile cache, used by separate processes."""

import compileall
import os
import re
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


def start(script, cache, *arguments, variables=None, **options):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)} | (variables or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *arguments], env=environment, **pipes, **options)


def finish(process):
    """What it printed, and whether it compiled."""
    output, log = process.communicate()
    assert process.returncode == 0, log
    return output.split(), "Compiling" in log


def compiled_kernels(cache):
    """The name of the kernel in each listing."""
    return {
        file: re.search(r"def (\w+)", file.read_text("utf-8"))[1] for file in cache.glob("srmpc_nb/*.txt")
    }


def copy_of_package(folder):
    """A process that starts in this folder imports the copy."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(srmpc_nb.__file__).parent, folder / "srmpc_nb", ignore=ignored)


def edit(file, old, new):
    text = file.read_text("utf-8")
    assert old in text
    file.write_text(text.replace(old, new), "utf-8")


def edit_kernels(package):
    """A step then gives five times as much."""
    edit(
        package / "kernels/dynamics/integrator.py",
        "copy(integrator.f[k], f)",
        "integrator.f[k, 0] = 5.0 * f[0]",
    )


def edit_compiler(package):
    """A step then gives minus what it should, from the same listing."""
    edit(
        package / "compiler" / "lowering.py",
        "(float(value) if kind",
        "(float(-2 if value == 2 else value) if kind",
    )


EDITS = pytest.mark.parametrize(("change", "changed"), [(edit_kernels, "10.0"), (edit_compiler, "-2.0")])


@pytest.mark.slow
def test_two_processes_fill_it_at_once_and_a_changed_constant_misses(tmp_path):
    racing = [start(STEP, tmp_path, "2") for _ in range(2)]
    assert [finish(process)[0] for process in racing] == [["2.0"], ["2.0"]]
    assert {file.suffix for file in (tmp_path / "srmpc_nb").iterdir()} == {".bin", ".txt"}
    assert list(compiled_kernels(tmp_path).values()) == ["integrate_stages"]
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], False)
    assert finish(start(STEP, tmp_path, "3")) == (["3.0"], True)


def test_damage_is_repaired(tmp_path):
    finish(start(STEP, tmp_path, "2"))
    (kernel,) = (file.with_suffix(".bin") for file in compiled_kernels(tmp_path))
    others = set(tmp_path.glob("srmpc_nb/*.bin")) - {kernel}
    assert len(others) == 2  # the list of kernels, and the way in from Python
    content = kernel.read_bytes()
    for damaged in (b"", content[:200] + b"?" * 64 + content[264:], min(others).read_bytes()):
        kernel.write_bytes(damaged)
        assert finish(start(STEP, tmp_path, "2")) == (["2.0"], True)
    for entry in others:
        entry.write_bytes(b"?")
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], False)
    assert all(entry.read_bytes() != b"?" for entry in others)


@pytest.mark.skipif(os.name != "posix", reason="sets POSIX permissions")
@pytest.mark.slow
def test_a_read_only_cache_is_read_and_not_needed(tmp_path):
    finish(start(STEP, tmp_path, "2"))
    # Root may write anywhere, so refuse in the one place that writes.
    refuse = """
import errno, tempfile
def refusing(*arguments):
    raise OSError(errno.EROFS, "Read-only file system")
tempfile.mkstemp = refusing
"""
    assert finish(start(refuse + STEP, tmp_path, "2")) == (["2.0"], False)
    (tmp_path / "a file").touch()
    for script, cache in ((refuse + STEP, tmp_path), (STEP, tmp_path / "a file")):
        output, log = start(script, cache, "3").communicate()
        assert output == "3.0\n"
        assert "cannot write the compile cache" in log


def test_all_that_a_build_leaves_is_private_in_a_folder_that_was_open(tmp_path):
    folder = tmp_path / "srmpc_nb"
    folder.mkdir()
    folder.chmod(0o777)
    assert finish(start(STEP, tmp_path, "2", umask=0)) == (["2.0"], True)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*") if path != folder} == {0o600}
    assert folder.stat().st_mode & 0o777 == 0o700
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], False)


def test_it_builds_with_no_home_folder_and_makes_none(tmp_path):
    homeless = """
import os, pwd
os.environ.pop("HOME", None)
pwd.getpwuid = {}.__getitem__
"""
    variables = {"PYTHONPATH": str(Path(srmpc_nb.__file__).parent.parent)}
    output, log = start(homeless + STEP, "", "2", variables=variables, cwd=tmp_path).communicate()
    assert (output, os.listdir(tmp_path)) == ("2.0\n", [])
    assert log.count("cannot write the compile cache without a home folder") == 1


@EDITS
@pytest.mark.slow("edit_compiler")
def test_edited_source_is_not_served_stale(tmp_path, change, changed):
    package = copy_of_package(tmp_path)
    assert finish(start(STEP, tmp_path / "cache", "2", cwd=tmp_path)) == (["2.0"], True)
    change(package)
    assert finish(start(STEP, tmp_path / "cache", "2", cwd=tmp_path)) == ([changed], True)


@EDITS
@pytest.mark.slow("edit_compiler")
def test_a_zip_does_not_load_the_code_of_another_build(tmp_path, change, changed):
    package, cache = copy_of_package(tmp_path / "source"), tmp_path / "cache"

    def run_zipped():
        archive = shutil.make_archive(str(tmp_path / "app"), "zip", package.parent)
        script = STEP + "assert 'app.zip' in sr.__file__"
        return finish(start(script, cache, "2", variables={"PYTHONPATH": archive}, cwd=tmp_path))

    assert [run_zipped(), run_zipped()] == [(["2.0"], True), (["2.0"], False)]
    change(package)
    assert run_zipped() == ([changed], True)


def test_an_upgrade_after_import_does_no_harm(tmp_path):
    package, new = copy_of_package(tmp_path), copy_of_package(tmp_path / "new")
    edit_kernels(new)
    edit_compiler(new)
    for file in new.glob("kernels/**/*.py"):
        file.write_text("\n" * 3 + file.read_text("utf-8"), "utf-8")
    upgrade = f"import shutil, srmpc_nb\nshutil.copytree({str(new)!r}, {str(package)!r}, dirs_exist_ok=True)"
    assert finish(start(upgrade + STEP, tmp_path / "cache", "2", cwd=tmp_path)) == (["2.0"], True)
    assert finish(start(STEP, tmp_path / "cache", "2", cwd=tmp_path)) == (["-10.0"], True)


def test_an_install_without_source_says_so(tmp_path):
    package = copy_of_package(tmp_path)
    assert compileall.compile_dir(package, legacy=True, quiet=1)
    for file in list(package.rglob("*.py")):
        file.unlink()
    output, log = start(STEP, tmp_path / "cache", "2", cwd=tmp_path).communicate()
    assert output == ""
    assert re.match(r"RuntimeError: .* only \.pyc files\. Ship the \.py files", log.splitlines()[-1])


def test_unoptimised_code_is_not_served_to_a_normal_run(tmp_path):
    assert finish(start(STEP, tmp_path, "2", variables={"NUMBA_OPT": "0"})) == (["2.0"], True)
    unoptimised = set(tmp_path.glob("srmpc_nb/*.bin"))
    assert finish(start(STEP, tmp_path, "2")) == (["2.0"], True)
    assert len(set(tmp_path.glob("srmpc_nb/*.bin")) - unoptimised) == len(unoptimised)


def test_it_compiles_and_loads_with_the_jit_disabled(tmp_path):
    script = STEP + "import numba; assert numba.config.DISABLE_JIT"
    for compiles in (True, False):
        process = start(script, tmp_path, "2", variables={"NUMBA_DISABLE_JIT": "1"})
        assert finish(process) == (["2.0"], compiles)


def test_a_changed_equation_compiles_only_the_kernels_that_hold_it(tmp_path):
    script = """
import sys, srmpc_nb as sr
model = sr.Model.from_map(lambda x, u, p: [float(sys.argv[1]) * x[0] + u[0]], nx=1, nu=1)
print(round(sr.solve(sr.Problem(model, horizon=1, Q=1, R=1, W=1, V=1), [8], 1).u[0, 0], 9))
"""
    assert finish(start(script, tmp_path, "0.375"))[0] == ["-1.5"]
    before = compiled_kernels(tmp_path)
    last_written = max(file.stat().st_mtime for file in before)
    assert finish(start(script, tmp_path, "0.625"))[0] == ["-2.5"]
    again = compiled_kernels(tmp_path).keys() - before.keys()
    assert 0 < len(again) < len(before) / 4
    assert all("0.625" in file.read_text("utf-8") for file in again)
    # One that was compiled again to the same text would have been written again.
    assert max(file.stat().st_mtime for file in before) == last_written


@pytest.mark.slow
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
