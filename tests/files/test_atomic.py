import errno
import os
import signal
import stat
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
import torch

from torch_iista.files import atomic
from torch_iista.files.atomic import atomic_path, require_writable

WRITERS = {
    "python": lambda path: path.write_bytes(bytes(80_000)),
    "numpy": lambda path: np.save(path, np.ones(10_000)),
    "torch": lambda path: torch.save(torch.ones(20_000), path),
    "safetensors": lambda path: safetensors.numpy.save_file({"a": np.ones(10_000)}, path),
}


@pytest.fixture
def target(tmp_path):
    (path := tmp_path / "result.npy").write_text("old")
    return path


def assert_untouched(target):
    assert list(target.parent.iterdir()) == [target]
    assert target.read_text() == "old"


@pytest.mark.parametrize("writer", WRITERS)
def test_the_file_appears_at_the_end_with_ordinary_permissions(target, writer):
    mode = stat.S_IMODE(target.stat().st_mode)
    with atomic_path(target) as temporary:
        WRITERS[writer](temporary)
        assert target.read_text() == "old"
    assert list(target.parent.iterdir()) == [target]
    assert target.stat().st_size >= 80_000
    assert stat.S_IMODE(target.stat().st_mode) == mode


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ValueError(), OSError(2, "gone", "input")])
def test_other_failures_pass_through_and_leave_nothing(target, error):
    with pytest.raises(type(error)) as raised, atomic_path(target) as temporary:
        temporary.write_text("half")
        raise error
    assert raised.value is error
    assert_untouched(target)


@pytest.mark.parametrize("writer", WRITERS)
def test_running_out_of_room_names_the_target_and_the_cause(target, writer):
    # A cap on file sizes makes real writes fail, as a full disk or a quota does.
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=f"result.npy: {os.strerror(errno.EFBIG)}"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            with atomic_path(target) as temporary:
                WRITERS[writer](temporary)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_untouched(target)


def test_a_full_disk_that_shows_only_on_sync(target, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.npy: No space left"), atomic_path(target):
        pass
    assert_untouched(target)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_kill_keeps_the_earlier_file(target):
    # Loading the one file spares the child the import of torch.
    script = f"""import os, runpy
with runpy.run_path({atomic.__file__!r})["atomic_path"]({str(target)!r}) as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), {signal.SIGKILL:d})"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert target.read_text() == "old"


def test_no_overwrite_holds_before_and_during_the_write(target):
    with pytest.raises(FileExistsError, match="exists"), atomic_path(target, overwrite=False):
        pytest.fail("the block ran")
    target.unlink()
    with pytest.raises(FileExistsError), atomic_path(target, overwrite=False):
        target.write_text("old")
    assert_untouched(target)


def test_a_link_is_written_through(target):
    (link := target.with_name("link")).symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"


def test_impossible_targets(target):
    causes = {target.parent: "folder", target / "x": "Not a dir", target.parent / "a/b": "No such"}
    for path, cause in causes.items():
        with pytest.raises(OSError, match=f"{path.name}: .*{cause}"), atomic_path(path):
            pytest.fail("the block ran")


def test_require_writable(target):
    require_writable(folder := target.parent / "new" / "run")
    assert list(folder.iterdir()) == []
    for folder in (target, target / "run"):
        with pytest.raises(OSError, match=f"{folder.name}: Not a directory"):
            require_writable(folder)


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() == 0, reason="root writes anywhere")
def test_a_read_only_folder(tmp_path):
    tmp_path.chmod(0o555)
    with pytest.raises(PermissionError, match="Cannot write to the folder"):
        require_writable(tmp_path)
