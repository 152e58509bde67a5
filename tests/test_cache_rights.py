"""Where the compile cache lies, and whom it trusts."""

import os
import sys

import pytest

from srmpc_nb.compiler import cache

if sys.platform != "linux":
    pytest.skip("needs Linux's modes and folders", allow_module_level=True)

KEY, OTHER_KEY = cache.key_for(1), cache.key_for(2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.write(KEY, b"code")
    assert cache.read(KEY) == b"code"
    return tmp_path / "srmpc_nb"


@pytest.fixture
def give_away(monkeypatch):
    """Only root could really do it, so the file just reports another owner."""

    def give(path, owner):
        inode = path.stat().st_ino

        def disguised(function):
            def status(*arguments, **options):
                found = function(*arguments, **options)
                return os.stat_result((*found[:4], owner, *found[5:])) if found.st_ino == inode else found

            return status

        for name in ("stat", "fstat"):
            monkeypatch.setattr(os, name, disguised(getattr(os, name)))

    return give


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777], ids=oct)
def test_nothing_that_lay_in_an_open_folder_is_ever_loaded(folder, mode):
    (folder / "notes.bin").write_text("mine")
    folder.chmod(mode)
    assert cache.read(KEY) is None
    cache.write(OTHER_KEY, b"other")
    assert (cache.read(KEY), cache.read(OTHER_KEY)) == (None, b"other")
    assert (folder / "notes.bin").read_text() == "mine"


def test_folder_that_others_could_only_read_is_closed_and_keeps_its_entries(folder):
    folder.chmod(0o755)
    cache.write(OTHER_KEY, b"other")
    assert (folder.stat().st_mode & 0o777, cache.read(KEY)) == (0o700, b"code")


def test_folder_that_cannot_be_closed_is_not_used(folder, monkeypatch):
    folder.chmod(0o777)
    monkeypatch.setattr(os, "chmod", lambda *arguments, **options: None)
    with pytest.warns(RuntimeWarning, match="others can write to it"):
        cache.write(OTHER_KEY, b"other", "source")
    assert (cache.read(KEY), os.listdir(folder)) == (None, [f"{KEY}.bin"])


def test_folder_of_another_user_is_not_used(folder, give_away):
    give_away(folder, os.geteuid() + 1)
    with pytest.warns(RuntimeWarning, match="belongs to another user"):
        cache.write(OTHER_KEY, b"other", "source")
    assert (cache.read(KEY), os.listdir(folder)) == (None, [f"{KEY}.bin"])


def test_cache_that_root_installed_is_read(folder, give_away, monkeypatch):
    for path in (folder / f"{KEY}.bin", folder):
        give_away(path, 0)
    monkeypatch.setattr(os, "geteuid", lambda: 1234)
    assert cache.read(KEY) == b"code"


def test_entry_of_another_user_is_not_loaded(folder, give_away):
    give_away(folder / f"{KEY}.bin", os.geteuid() + 1)
    assert cache.read(KEY) is None


@pytest.mark.parametrize("mode", [0o620, 0o602], ids=oct)
def test_entry_that_others_can_write_is_not_loaded_but_replaced(folder, mode):
    (folder / f"{KEY}.bin").chmod(mode)
    assert cache.read(KEY) is None
    cache.write(KEY, b"new")
    assert cache.read(KEY) == b"new"


def test_link_in_the_place_of_an_entry_is_not_written_through(folder, tmp_path):
    (tmp_path / "thesis").write_text("mine")
    for suffix in ("bin", "py"):
        (folder / f"{OTHER_KEY}.{suffix}").symlink_to(tmp_path / "thesis")
    cache.write(OTHER_KEY, b"other", "source")
    assert ((tmp_path / "thesis").read_text(), cache.read(OTHER_KEY)) == ("mine", b"other")


@pytest.mark.parametrize("chosen", ["~/cache", "relative"])
def test_place_that_is_not_absolute_makes_no_folder_here(tmp_path, monkeypatch, chosen):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", chosen)
    cache.write(KEY, b"code")
    assert (os.listdir(), cache.read(KEY)) == (["home"], b"code")
