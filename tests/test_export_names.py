"""An export's name is refused, or it compiles beside the system's headers."""

import contextlib
import re
import subprocess
import warnings
from pathlib import Path

import pytest
from compilers import require

import srmpc_nb as sr
from srmpc_nb.export.names import check_name

EVERYWHERE = """assert complex ctype errno fcntl fenv float inttypes iso646 limits locale math pthread sched
setjmp signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib string strings sys/stat sys/time
sys/types time unistd wchar wctype"""
HOSTED = """aio arpa/inet dirent dlfcn fnmatch glob grp iconv langinfo libgen mqueue net/if netdb netinet/in
nl_types poll pwd regex search semaphore spawn sys/ioctl sys/mman sys/msg sys/resource sys/select sys/sem
sys/shm sys/socket sys/uio sys/un sys/wait syslog termios tgmath threads uchar ucontext utime wordexp"""
COMPILERS = {
    "C": (["gcc", "-xc"], f"{EVERYWHERE} {HOSTED}"),
    "GNU C": (["gcc", "-xc", "-D_GNU_SOURCE"], f"{EVERYWHERE} {HOSTED}"),
    "C++": (["g++", "-xc++", "-std=c++20"], f"{EVERYWHERE} {HOSTED}"),
    "newlib": (["arm-none-eabi-gcc", "-xc", "-D_GNU_SOURCE"], EVERYWHERE),
}
STAND_IN = "zqz"
"""Exported once, and then replaced in the text by each name to try."""


@pytest.fixture(scope="module")
def controller(lamp):
    return sr.Controller(lamp, [0, 0], [0, 0.1], qp_solver="riccati")


@pytest.fixture(scope="module")
def folder(controller, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    sr.export_c(controller, folder, STAND_IN)
    return folder


def run(compiler, folder, text, *options):
    """Compile `text` after the system's headers."""
    command, headers = COMPILERS[compiler]
    require(command[0])
    start = "".join(
        f"#include <{header}.h>\n" for header in [*headers.split(), "srmpc_link", "srmpc_controller"]
    )
    command = [*command, "-Werror", f"-I{folder}", *(options or ["-fsyntax-only"]), "-"]
    return subprocess.run(command, input=start + text, capture_output=True, text=True)


def program_using(folder, name):
    header = (folder / f"{STAND_IN}.h").read_text().replace(STAND_IN, name)
    return f"{header}\nvoid use_{name}(void) {{ static {name}_t it; {name}_init(&it); }}\n"


def accepted(names):
    """Those that pass with neither an error nor a warning."""
    free = []
    for name in sorted(names):
        with warnings.catch_warnings(action="error"), contextlib.suppress(ValueError, UserWarning):
            check_name(name)
            free.append(name)
    return free


def suspects(folder, text):
    """Every name with which an export would declare an identifier that `text` has."""
    endings = set(re.findall(rf"\b{STAND_IN}(_\w+)", (folder / f"{STAND_IN}.h").read_text()))
    words = set(re.findall(r"\b[A-Za-z]\w*", text))
    return {word.removesuffix(ending) for word in words for ending in endings if word.endswith(ending)}


@pytest.mark.parametrize("compiler", COMPILERS)
def test_every_name_that_the_headers_mention_is_refused_or_compiles(folder, compiler):
    names = suspects(folder, run(compiler, folder, "", "-E", "-dD", "-P").stdout)
    assert {"SRMPC", "id", "dev", "stack"} <= names
    result = run(compiler, folder, "".join(program_using(folder, name) for name in accepted(names)))
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("compiler", COMPILERS)
def test_no_accepted_name_hides_a_header_in_silence(folder, compiler):
    used = [Path(word) for word in run(compiler, folder, "", "-M").stdout.split() if word.endswith(".h")]
    names = {path.stem for path in used if path.parent.name in ("include", "newlib")}
    assert "unistd" in names
    assert accepted(names - {"syslimits"}) == []  # GCC finds that one beside its own limits.h


def test_no_accepted_name_collides_with_the_exports_own_code(folder):
    source = (folder / f"{STAND_IN}.c").read_text().replace(f'#include "{STAND_IN}.h"', "")
    for name in accepted(suspects(folder, source)):
        text = program_using(folder, name) + source.replace(STAND_IN, name)
        command = ["gcc", "-xc", "-Werror", "-fsyntax-only", f"-I{folder}", "-"]
        require("gcc")
        assert subprocess.run(command, input=text, text=True).returncode == 0, name


@pytest.mark.parametrize("name", ["SRMPC", "id", "dev", "stack", "speed", "sem", "pthread_spin", "error"])
def test_name_that_does_not_compile_is_refused_and_the_one_suggested_does(controller, folder, tmp_path, name):
    assert run("GNU C", folder, program_using(folder, name)).returncode != 0
    with pytest.raises(ValueError, match=f"not taken.*Try 'mpc_{name}'"):
        sr.export_c(controller, tmp_path, name)
    assert list(tmp_path.iterdir()) == []
    assert run("GNU C", folder, program_using(folder, f"mpc_{name}")).returncode == 0


@pytest.mark.parametrize("compiler", COMPILERS)
def test_names_that_only_look_taken_stay_free(folder, compiler):
    names = ["Dev", "ID", "Stack", "dev2", "pthread_pump", "sigma", "speed_loop", "srmpc", "value"]
    assert accepted(names) == names
    result = run(compiler, folder, "".join(program_using(folder, name) for name in names))
    assert result.returncode == 0, result.stderr


def test_name_of_a_header_is_exported_with_a_warning(controller, tmp_path):
    with pytest.warns(UserWarning, match=r"hides the system's <search\.h>") as told:
        sr.export_c(controller, tmp_path, "search")
    assert [warning.filename for warning in told] == [__file__]
    result = run("C", tmp_path, '#include "search.c"', "-fsyntax-only")
    assert result.returncode == 0, result.stderr
