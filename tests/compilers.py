"""Build C with every warning as an error."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def require(*programs):
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed")


def build(compiler, *arguments, include=ROOT / "include"):
    require(compiler)
    subprocess.run([compiler, *STRICT, f"-I{include}", *arguments], check=True)
