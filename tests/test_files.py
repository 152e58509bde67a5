"""Saving changes a file's content and nothing else about it."""

import errno
import os
import stat
import struct
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from srmpc_nb.storage.files import write_atomically

if sys.platform != "linux":
    pytest.skip("needs Linux's names, modes and links", allow_module_level=True)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "state"
    path.write_bytes(b"old")
    return path


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def refusing(code):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.mark.parametrize("mode", [0o600, 0o666, 0o640, 0o750], ids=oct)
def test_mode_is_kept(path, mode):
    path.chmod(mode)
    write_atomically(path, b"new")
    assert (path.read_bytes(), mode_of(path)) == (b"new", mode)


@pytest.mark.parametrize("name", ["state", "link"])
def test_write_protected_file_is_not_replaced(monkeypatch, name):
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are closed to other users
        monkeypatch.chdir(folder)
        os.chmod(folder, 0o777)
        os.symlink("state", "link")
        os.seteuid(user or 65534)  # root may write to anything
        try:
            write_atomically(name, b"old")
            os.chmod("state", 0o444)
            with pytest.raises(PermissionError, match=name):
                write_atomically(name, b"new")
        finally:
            os.seteuid(user)
        assert (Path("state").read_bytes(), sorted(os.listdir())) == (b"old", ["link", "state"])


def test_file_gets_the_time_of_the_saving(path):
    os.utime(path, (1, 1))
    write_atomically(path, b"new")
    assert path.stat().st_mtime > 1


def test_new_file_gets_the_usual_mode(path):
    write_atomically(path.with_name("new"), b"new")
    assert mode_of(path.with_name("new")) == mode_of(path)


def test_private_content_is_never_open_to_others(path, monkeypatch):
    path.chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "chmod", lambda file, mode, **options: modes.append(mode_of(file)))
    write_atomically(path, b"new")
    assert modes == [0o600]


def test_owner_and_group_are_kept(path):
    ids = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), max(os.getgroups(), default=os.getegid()))
    os.chown(path, *ids)
    write_atomically(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid) == ids


def test_access_list_is_kept(path):
    # Tag, rights and id for the owner, user 1234, the group, the mask and the rest.
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except OSError:
        pytest.skip("this file system has no access lists")
    write_atomically(path, b"new")
    assert os.getxattr(path, "system.posix_acl_access") == access


@pytest.mark.parametrize("call", ["chown", "chmod"])
def test_rights_that_cannot_be_set_do_not_stop_the_saving(path, monkeypatch, call):
    monkeypatch.setattr(os, call, refusing(errno.EPERM))
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("dangling", [False, True])
def test_links_are_followed_and_stay(path, tmp_path, dangling):
    if dangling:
        path.unlink()
    (tmp_path / "folder").mkdir()
    first, second = tmp_path / "first", tmp_path / "folder" / "second"
    first.symlink_to("folder/second")
    second.symlink_to("../state")
    write_atomically(first, b"new")
    assert (path.read_bytes(), first.is_symlink(), second.is_symlink()) == (b"new", True, True)


@pytest.mark.parametrize("form", [bytes, os.fsdecode])
@pytest.mark.parametrize(
    "name",
    [b"n" * 255, "温".encode() * 85, b"\xff\xfe", b"a\n b"],
    ids=["long", "wide", "not UTF-8", "blank"],
)
def test_any_legal_name_is_taken(tmp_path, monkeypatch, name, form):
    monkeypatch.chdir(tmp_path)
    for content in (b"old", b"new"):
        write_atomically(form(name), content)
    assert os.listdir(b".") == [name]
    assert (tmp_path / os.fsdecode(name)).read_bytes() == b"new"


def test_relative_name_works_in_a_folder_whose_path_is_too_long(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(20):
        os.mkdir("d" * 250)
        os.chdir("d" * 250)
    write_atomically("state", b"new")
    assert os.listdir() == ["state"]


def test_named_pipe_is_written_into(tmp_path):
    pipe, content = tmp_path / "pipe", bytes(range(256)) * 1000  # more than a pipe holds
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader, ThreadPoolExecutor() as pool:
        with open(pipe, "wb"):  # or the reader would find the end at once
            os.set_blocking(reader.fileno(), True)
            received = pool.submit(reader.read)
            write_atomically(pipe, content)
        assert received.result() == content
    assert pipe.is_fifo()


def test_pipe_behind_a_descriptor_is_written_into():
    reader, writer = os.pipe()
    write_atomically(f"/dev/fd/{writer}", b"new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)
    os.close(writer)


def test_device_is_written_into():
    line, terminal = os.openpty()
    write_atomically(os.ttyname(terminal), b"new")
    assert os.read(line, 10) == b"new"
    os.close(line)
    os.close(terminal)


@pytest.mark.parametrize("make", [tempfile.TemporaryFile, tempfile.NamedTemporaryFile])
def test_holder_of_a_descriptor_gets_the_content(tmp_path, make):
    with make(dir=tmp_path) as file:
        (tmp_path / "stdout").symlink_to(f"/dev/fd/{file.fileno()}")
        write_atomically(tmp_path / "stdout", b"new")
        assert file.read() == b"new"


def test_failure_keeps_the_old_file_and_leaves_no_other(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusing(errno.ENOSPC))
    with pytest.raises(OSError, match=r"No space left.*state"):
        write_atomically(path, b"new")
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", ["state"])


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("folder", errno.EISDIR),
        ("none/state", errno.ENOENT),
        ("circle", errno.ELOOP),
        ("n" * 256, errno.ENAMETOOLONG),
    ],
    ids=["folder", "no folder", "circle", "too long"],
)
def test_error_names_the_path_as_given(tmp_path, monkeypatch, name, code):
    monkeypatch.chdir(tmp_path)
    os.mkdir("folder")
    os.symlink("circle", "circle")
    with pytest.raises(OSError) as caught:
        write_atomically(name, b"new")
    assert (caught.value.errno, caught.value.filename) == (code, name)
    assert sorted(os.listdir()) == ["circle", "folder"]
