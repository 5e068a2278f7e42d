import os

import pytest

import jaxsched
from jaxsched import InputError
from jaxsched.utils import files


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        files.write_atomically(tmp_path / "out", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_private_files_draft_is_private_too(tmp_path, monkeypatch):
    modes, path = [], tmp_path / "private"
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    jaxsched.save_graph(jaxsched.Graph({"secret": 1}), path)
    assert modes == [0o600]


def test_a_huge_file_that_starts_like_one_of_ours_is_refused_unread(tmp_path):
    (tmp_path / "huge").write_text('{"format_version": 1')
    os.truncate(tmp_path / "huge", 2**33)
    for read in (jaxsched.load_graph, lambda log: jaxsched.Search(jaxsched.Graph({0: 1}), log=log)):
        with pytest.raises(jaxsched.InputError, match="limit of 4,096 MiB"):
            read(tmp_path / "huge")
