"""A write that fails names its file, and leaves nothing behind."""

import errno
import io
import os

import pytest

from blendextract._files.atomic import atomic_file


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_names_the_file_and_spares_the_old_one(result, tmp_path, monkeypatch):
    path = tmp_path / "pair.fits"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="Cannot write") as caught:
        result.write(path, overwrite=True)
    assert str(caught.value) == f"Cannot write {path}: No space left on device"
    assert caught.value.errno == errno.ENOSPC
    assert (os.listdir(tmp_path), path.read_text()) == (["pair.fits"], "old")


def test_the_error_keeps_its_class_and_does_not_name_the_scratch_file(tmp_path):
    with pytest.raises(PermissionError) as caught, atomic_file(tmp_path / "a.png", False) as file:
        raise OSError(errno.EACCES, "Permission denied", file.name)
    assert str(caught.value) == f"Cannot write {tmp_path / 'a.png'}: Permission denied"


def test_an_open_file_is_named_too(result):
    class Full(io.BytesIO):
        name, write = "pair.fits", no_space

    with pytest.raises(OSError, match="Cannot write pair.fits: .*No space left"):
        result.write(Full())


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "pair.fits"
    with pytest.raises(FileExistsError, match="give overwrite=True"), atomic_file(path, False):
        path.write_text("another writer's")
    assert path.read_text() == "another writer's"
