"""An export replaces all of its files or none, and loses no edit."""

import os
import resource
import stat
import subprocess

import pytest
from cases import scalar_problem
from compilers import ROOT, require

import srmpc_nb as sr

HEADERS = ["srmpc_controller.h", "srmpc_status.h", "srmpc_link.h"]
EDIT = b"/* a day's work */\n"


@pytest.fixture(scope="module")
def old():
    return sr.Controller(scalar_problem(), [0], 1, qp_solver="riccati")


@pytest.fixture(scope="module")
def new():
    return sr.Controller(scalar_problem(horizon=8), [0], 1, qp_solver="riccati")


@pytest.fixture
def folder(old, tmp_path):
    sr.export_c(old, tmp_path, "one")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def append(path, text):
    path.write_bytes(path.read_bytes() + text)


def unseal(folder):
    """As earlier releases wrote the C: with no line for a checksum."""
    for path in folder.glob("*.[ch]"):
        path.write_bytes(path.read_bytes().partition(b"\n")[2])


@pytest.mark.parametrize("place", [".", "new/deeper"])
def test_a_full_disk_changes_nothing(folder, new, place):
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"one\.c"):
            sr.export_c(new, folder / place, "one")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(folder) == before


@pytest.mark.parametrize("fault", [PermissionError(13, "in use"), KeyboardInterrupt()], ids=repr)
def test_a_fault_at_any_rename_changes_nothing(folder, new, monkeypatch, fault):
    unseal(folder)
    before, replace = contents(folder), os.replace

    def failing(*paths):
        nonlocal left
        left -= 1
        if left == -1:
            raise fault
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    for count in range(12):  # two backups, and two renames for each of the five C files
        left = count
        with pytest.raises(type(fault)):
            sr.export_c(new, folder, "one")
        assert contents(folder) == before


def test_a_source_does_not_build_with_another_exports_header(folder, new):
    require("cc")
    header = (folder / "one.h").read_bytes()
    sr.export_c(new, folder, "one")
    (folder / "one.h").write_bytes(header)
    result = subprocess.run(["cc", "-fsyntax-only", folder / "one.c"], capture_output=True, text=True)
    assert "one.h is from another export" in result.stderr


@pytest.mark.parametrize("file", ["one.c", "one.h"])
def test_an_edited_source_stops_the_export(folder, new, file):
    append(folder / file, EDIT)
    before = contents(folder)
    with pytest.raises(FileExistsError, match=f"has your edits.*{file}"):
        sr.export_c(new, folder, "one")
    assert contents(folder) == before


@pytest.mark.parametrize("file", HEADERS)
def test_an_edited_shared_header_stays_unless_there_is_a_newer_one(folder, new, file):
    append(folder / file, EDIT)
    assert folder / file not in sr.export_c(new, folder, "two").files
    assert (folder / file).read_bytes().endswith(EDIT)
    unseal(folder)
    before = contents(folder)
    with pytest.raises(FileExistsError, match=file):
        sr.export_c(new, folder, "three")
    assert contents(folder) == before


def test_sources_with_no_checksum_are_replaced_and_kept_as_backups(folder, new):
    assert sr.export_c(new, folder, "one").backups == ()
    exported = contents(folder)
    for ending in (".bak", ".2.bak"):
        unseal(folder)
        for file in ("one.c", "one.h"):
            append(folder / file, EDIT + ending.encode())
        before = contents(folder)
        backups = sr.export_c(new, folder, "one").backups
        assert backups == (folder / f"one.c{ending}", folder / f"one.h{ending}")
        exported |= {backup: before[folder / backup.name.removesuffix(ending)] for backup in backups}
        assert contents(folder) == exported


def test_the_first_releases_status_header_is_replaced(new, tmp_path):
    (tmp_path / "srmpc_status.h").write_bytes((ROOT / "tests/data/srmpc_status-v1.h").read_bytes())
    assert sr.export_c(new, tmp_path, "one").backups == ()
    assert "SRMPC_INFEASIBLE" in (tmp_path / "srmpc_status.h").read_text()


@pytest.mark.parametrize("file", ["one.c", "one.h", "one_ffi.py"])
def test_a_write_protected_file_stops_the_export(folder, new, file):
    (folder / file).chmod(0o444)
    before = contents(folder)
    with pytest.raises(PermissionError, match=f"write-protected.*{file}"):
        sr.export_c(new, folder, "one", precision="single")
    assert contents(folder) == before


def test_links_and_rights_stay_and_only_changed_files_look_new_to_make(folder, new):
    (folder / "one.c").rename(folder / "linked.txt")
    (folder / "one.c").symlink_to("linked.txt")
    (folder / "one.h").chmod(0o640)
    (folder / "srmpc_link.h").chmod(0o444)
    for path in folder.iterdir():
        os.utime(path, (1000, 1000))
    sr.export_c(new, folder, "one")
    assert {path.name for path in folder.iterdir() if path.stat().st_mtime > 1000} == {
        "one.c",
        "one.h",
        "linked.txt",
    }
    assert (folder / "one.c").is_symlink()
    assert stat.S_IMODE((folder / "one.h").stat().st_mode) == 0o640


def test_a_folder_in_a_sources_place_stops_the_export(new, tmp_path):
    (tmp_path / "one.h").mkdir()
    with pytest.raises(FileExistsError, match=r"one\.h"):
        sr.export_c(new, tmp_path, "one")
    assert list(tmp_path.iterdir()) == [tmp_path / "one.h"]


def test_a_name_that_looks_like_a_checksum_stays_text(tmp_path):
    name = "srmpc_nb checksum 12345678"
    model = sr.Model.from_map(
        lambda x, u, p: [p[0] * x[0] + u[0]], nx=1, nu=1, params={"a": 0.9}, state_names=[name]
    )
    controller = sr.Controller(scalar_problem().replace(model=model), [0], 1, qp_solver="riccati")
    for _ in range(2):
        sr.export_c(controller, tmp_path, "one")
    assert name in (tmp_path / "one.h").read_text()
