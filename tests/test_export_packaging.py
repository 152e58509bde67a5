"""An export's folder in CMake and Arduino projects and among the user's files, and builds that must fail."""

import json
import re
import subprocess

import numpy as np
import pytest
from cases import REACTOR_START
from compilers import ROOT, build, require

import srmpc_nb as sr

SOURCES = {"one.c", "one.h", "srmpc_controller.h", "srmpc_status.h", "srmpc_link.h"}
SKETCH = "examples/one_loop/one_loop.ino"
EXTRAS = {"CMakeLists.txt", "srmpc_one.cmake", "library.properties", "library.json", "one_ffi.py", SKETCH}
M4F = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]


def new_controller(problem, **options):
    return sr.Controller(problem, *REACTOR_START, qp_solver="riccati", **options)


@pytest.fixture(scope="module")
def controller(reactor):
    return new_controller(reactor)


@pytest.fixture(scope="module")
def folder(controller, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    sr.export_c(controller, folder, "one")
    return folder


def inputs_for(problem, readings):
    controller = new_controller(problem)
    return [[controller.prepare(), controller.feedback([y]).copy()][1] for y in readings]


def program(*names):
    """C and C++ that prints each controller's input after the readings NaN and 1."""
    steps = "".join(
        f"{{ static {n}_t c; {n}_real y[2] = {{NAN, 1}}, u[{n}_NU]; {n}_init(&c);\n"
        f"for (int k = 0; k < 2; k++) {{ {n}_prepare(&c, NULL); {n}_feedback(&c, y + k, u); }}\n"
        f'for (int i = 0; i < {n}_NU; i++) printf("%.17g ", (double)u[i]); }}\n'
        for n in names
    )
    headers = "".join(f'#include "{header}.h"\n' for header in ("math", "stdio", *names))
    return f"{headers}int main(void) {{\n{steps}}}\n"


def assert_runs_as_python(executable, problem, count=1):
    found = np.array(subprocess.check_output([executable]).split(), float)
    np.testing.assert_allclose(found, np.tile(inputs_for(problem, [np.nan, 1])[1], count), atol=1e-9)


def cmake(project, language, *lines):
    require("cmake", "make", "cc", "c++")
    start = ["cmake_minimum_required(VERSION 3.13)", f"project(app {language})"]
    (project / "CMakeLists.txt").write_text("\n".join([*start, *lines, ""]))
    return project / "build"


def make(project):
    subprocess.run(["cmake", "-Werror=dev", "-S", project, "-B", project / "build"], check=True)
    subprocess.run(["cmake", "--build", project / "build"], check=True)


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_export_returns_the_paths_that_it_wrote(controller, tmp_path):
    for _ in range(2):
        export = sr.export_c(controller, str(tmp_path), "one")
        assert sorted(export.files) == sorted(tmp_path / file for file in SOURCES | EXTRAS)
        assert set(contents(tmp_path)) == SOURCES | EXTRAS


def test_all_c_files_of_the_folder_build_with_a_plain_compiler(folder, reactor, tmp_path):
    (tmp_path / "main.c").write_text(program("one"))
    build("cc", tmp_path / "main.c", *folder.glob("*.c"), "-lm", "-o", tmp_path / "app", include=folder)
    assert_runs_as_python(tmp_path / "app", reactor)


@pytest.mark.parametrize(("language", "main"), [("C", "main.c"), ("CXX", "main.cpp")])
@pytest.mark.slow("C-main")
def test_cmake_links_controllers_from_one_folder_and_from_two(controller, reactor, tmp_path, language, main):
    for place, name in (("a [v1] é", "app"), ("a [v1] é", "test"), ("b", "three")):
        sr.export_c(controller, tmp_path / place, name)
    (tmp_path / main).write_text(program("app", "test", "three"))
    built = cmake(
        tmp_path,
        language,
        'add_subdirectory("a [v1] é" a)',
        "add_subdirectory(b)",
        f"add_executable(app {main})",
        "target_link_libraries(app PRIVATE srmpc::app srmpc::test srmpc::three)",
    )
    make(tmp_path)
    assert_runs_as_python(built / "app", reactor, 3)


@pytest.mark.slow
def test_a_project_with_fast_maths_includes_an_export_in_its_own_folder(controller, reactor, tmp_path):
    (tmp_path / "main.cpp").write_text(program("one"))
    built = cmake(
        tmp_path,
        "CXX",
        'set(CMAKE_C_FLAGS "-Ofast")',
        'set(CMAKE_CXX_FLAGS "-Ofast")',
        "include(srmpc_one.cmake)",
        "target_compile_options(srmpc_one PRIVATE -fno-fast-math)",
        "add_executable(app main.cpp)",
        "target_link_libraries(app PRIVATE srmpc::one)",
    )
    sr.export_c(controller, tmp_path, "one")
    make(tmp_path)
    assert_runs_as_python(built / "app", reactor)


@pytest.mark.parametrize("edited", [False, True], ids=["the user's own", "edited"])
def test_a_users_files_are_kept(controller, tmp_path, edited):
    if edited:
        sr.export_c(controller, tmp_path, "one")
    (tmp_path / SKETCH).parent.mkdir(parents=True, exist_ok=True)
    for file in EXTRAS:
        with open(tmp_path / file, "ab") as opened:
            opened.write(b"mine \xff\n")
    before = contents(tmp_path)
    assert {path.name for path in sr.export_c(controller, tmp_path, "one").files} == SOURCES
    assert contents(tmp_path).items() >= before.items()


def test_what_else_is_in_the_way_is_kept(controller, tmp_path):
    (tmp_path / "examples").write_text("a program")
    (tmp_path / "library.json").mkdir()
    (tmp_path / "CMakeLists.txt").symlink_to("elsewhere")
    written = {path.name for path in sr.export_c(controller, tmp_path, "one").files}
    assert written == SOURCES | EXTRAS - {SKETCH, "library.json", "CMakeLists.txt"}
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("file", sorted(SOURCES))
def test_a_users_c_file_of_the_same_name_stops_the_export(controller, tmp_path, file):
    (tmp_path / file).write_bytes(b"int mine;")
    with pytest.raises(FileExistsError, match=f"will not replace it.*{file}"):
        sr.export_c(controller, tmp_path, "one")
    assert contents(tmp_path) == {file: b"int mine;"}


def test_an_earlier_export_is_replaced_even_with_other_line_ends(controller, tmp_path):
    sr.export_c(controller, tmp_path, "one")
    before = contents(tmp_path)
    for file, content in before.items():
        (tmp_path / file).write_bytes(content.replace(b"\n", b"\r\n"))
    sr.export_c(controller, tmp_path, "one")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("place", "library"), [('my "lib"\n@name=$x', "my_lib_name_x"), ("é", "one")])
def test_the_manifests_name_the_library_after_its_folder(controller, tmp_path, place, library):
    sr.export_c(controller, tmp_path / place, "one")
    assert json.loads((tmp_path / place / "library.json").read_text())["name"] == library
    lines = (tmp_path / place / "library.properties").read_text().splitlines()
    properties = dict(line.split("=") for line in lines if not line.startswith("#"))
    assert properties["name"] == library
    assert {"version", "author", "maintainer", "sentence", "paragraph", "url"} <= set(properties)


def test_the_sketch_steps_once_a_period(folder, reactor, tmp_path):
    mock = ROOT / "tests/c/arduino"
    build("cc", "-c", folder / "one.c", "-o", tmp_path / "one.o", include=folder)
    sources = [tmp_path / "one.o", mock / "core.cpp", "-xc++", folder / SKETCH]
    build("c++", "-std=gnu++11", f"-I{mock}", *sources, "-o", tmp_path / "sketch", include=folder)
    lines = np.loadtxt(subprocess.check_output([tmp_path / "sketch"], text=True).splitlines())
    np.testing.assert_allclose(lines[:, :3], inputs_for(reactor, [1] * 4), atol=1e-6)
    assert lines[:, -1].tolist() == [500, 1000, 1500, 2000]
    build("arm-none-eabi-g++", *M4F[1:], f"-I{mock}", "-fsyntax-only", *sources[2:], include=folder)


def errors(compiler, folder, *options):
    require(compiler[0])
    command = [*compiler, *options, "-fsyntax-only", folder / "one.c"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert bool(result.returncode) == bool(result.stderr)
    return result.stderr


@pytest.mark.parametrize("compiler", [["gcc"], ["g++"]], ids=lambda compiler: compiler[0])
def test_fast_maths_does_not_compile(folder, compiler):
    real = ["-Ofast", "-ffast-math", "-ffinite-math-only", "-Ofast -fno-finite-math-only"]
    for options in [*real, "-D_M_FP_FAST", "-D__FP_FAST", "-D__ARM_FP_FAST"]:
        assert "deletes the checks for NaN" in errors(compiler, folder, *options.split()), options
    for options in ("-O3 -fno-math-errno -ffp-contract=fast", "-Ofast -fno-fast-math"):
        assert errors(compiler, folder, *options.split()) == ""


def test_a_short_double_does_not_compile(folder):
    found = errors(["gcc"], folder, "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24")
    assert "exported for a double of 64 bits" in found


@pytest.mark.parametrize("objective", ["self-reflective", "nominal"])
def test_ram_bytes_is_the_size_of_the_struct(reactor, tmp_path, objective):
    size = sr.export_c(new_controller(reactor, objective=objective), tmp_path, "one").ram_bytes
    assert re.search(rf"#define one_RAM_BYTES {size}\b", (tmp_path / "one.h").read_text())
    (tmp_path / "size.c").write_text(
        '#include "one.h"\n_Static_assert(sizeof(one_t) <= one_RAM_BYTES, "a bound");\n'
        '_Static_assert(one_RAM_BYTES - sizeof(one_t) <= (sizeof(void *) == 8 ? 0 : 8), "a close one");\n'
    )
    for compiler in (["cc"], M4F):
        build(*compiler, "-std=c11", "-fsyntax-only", tmp_path / "size.c", include=tmp_path)
