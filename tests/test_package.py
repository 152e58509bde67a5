"""The package as users install it, and the direction of its imports."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from importlib.util import resolve_name

import pytest
from compilers import ROOT, require

import srmpc_nb as sr
from srmpc_nb.kernels import codes

# A module may import those on its own line and the lines below. docs/architecture.md shows the same order.
LAYERS = [
    "__main__ cli",
    "identification",
    "logs",
    "sim link export",
    "offline",
    "runtime plants panels",
    "problem",
    "model",
    "layout",
    "compiler",
    "kernels storage version",
]


def test_imports_point_one_way():
    depth = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}
    for file in (ROOT / "srmpc_nb").rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom) or parts[1] == "__init__":
                continue
            module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1])).split(".")
            for target in (
                (module[1:2] or [alias.name for alias in node.names]) if module[0] == "srmpc_nb" else ()
            ):
                assert depth[target] >= depth[parts[1]], f"{file.name} imports {target}"
                assert parts[1] != "kernels" or target == "kernels"


def imports_of(file):
    """The package's own modules that it names, for types alone too."""
    package = ".".join(file.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package).replace(".", "/")
            for alias in node.names:
                candidates = (
                    f"{module}/{alias.name}.py",
                    f"{module}/{alias.name}/__init__.py",
                    f"{module}.py",
                )
                yield from [
                    name for name in (*candidates, f"{module}/__init__.py") if (ROOT / name).exists()
                ][:1]


def test_no_files_import_each_other():
    files = (ROOT / "srmpc_nb").rglob("*.py")
    graph = {file.relative_to(ROOT).as_posix(): set(imports_of(file)) for file in files}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("srmpc_nb/kernels/qp/solve.py") < order.index("srmpc_nb/runtime/controller.py")


def test_the_qp_solver_knows_nothing_of_control():
    used = {name for file in (ROOT / "srmpc_nb/kernels/qp").glob("*.py") for name in imports_of(file)}
    assert {name.split("/")[2] for name in used} == {"qp", "linalg", "dynamics", "language.py", "roles.py"}


def test_the_kernels_use_the_bits_of_status():
    assert {name: getattr(codes, name) for name in sr.Status.__members__} == dict(sr.Status.__members__)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow("git")
def test_installed_outside_the_checkout(source, tmp_path):
    copy, target = tmp_path / "project", tmp_path / "installed"
    for folder in ("srmpc_nb", "include"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index", "--no-build-isolation"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, copy], check=True)
        (package,) = tmp_path.glob("*.whl")
    else:
        require("git")
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m test",
        ):
            subprocess.run(["git", *command.split()], cwd=copy, check=True, capture_output=True)
        package = f"git+{copy.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", target, package], check=True)
    shutil.rmtree(copy)

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(target)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert "self-reflective" in run(target / "bin" / "srmpc-nb", "demo")
    export = (
        "sr.export_c(sr.Controller(sr.plants.reactor(), [1, 5, 0], 0, qp_solver='riccati'), 'c', 'reactor')"
    )
    assert run("-c", f"import srmpc_nb as sr; {export}; print(sr.__file__)").startswith(str(target))
    assert {"reactor.c", "reactor.h", "srmpc_status.h"} <= {file.name for file in (tmp_path / "c").iterdir()}
    assert (target / "srmpc_nb" / "py.typed").exists()

    (installed,) = distributions(name="srmpc-nb", path=[str(target)])
    assert installed.version == sr.__version__
    assert run(target / "bin" / "srmpc-nb", "--version") == f"srmpc-nb {installed.version}\n"

    readme = (ROOT / "README.md").read_text("utf-8")
    example = re.search(r"^```python\n(import .*?)^```", readme, re.M | re.S)[1]  # the first whole program
    (tmp_path / "example.py").write_text(example, "utf-8")
    lines = run(shutil.copy(ROOT / "tests/without_extras.py", tmp_path), "example.py").splitlines()
    said = dict(line.split(": ", 1) for line in lines if ": " in line)
    assert 20 < float(said.pop("air")) < 21  # its limit, and a margin
    # The library imports nothing of the others.
    assert set(said) == set(installed.metadata.get_all("Provides-Extra")) - {
        "dask",
        "mujoco",
        "test",
        "bench",
        "docs",
        "dev",
    }
    for extra, error in said.items():
        assert f"srmpc-nb[{extra}]" in error
