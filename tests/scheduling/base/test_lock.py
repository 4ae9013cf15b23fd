import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from scheduling import InputError
from scheduling._base.lock import sole_writer

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import os, sys, time
from scheduling._base.lock import sole_writer

with sole_writer(sys.argv[1]):
    if os.fork() == 0:
        print(os.getpid(), flush=True)
    time.sleep(60)
"""


def test_the_lock_ends_with_a_killed_run_though_its_forked_worker_lives_on(tmp_path):
    command, root = [sys.executable, "-c", HOLDER, tmp_path / "labels"], Path(__file__).parents[3]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE) as run:
        worker = int(run.stdout.readline())
        try:
            with pytest.raises(InputError, match="another run"), sole_writer(tmp_path / "labels"):
                pass
            run.kill()
            run.wait()
            with sole_writer(tmp_path / "labels"):
                pass
        finally:
            run.kill()
            os.kill(worker, signal.SIGKILL)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_can_be_written_to(tmp_path, monkeypatch, fault):
    def refuse(*_):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with sole_writer(tmp_path / "labels"):
        (tmp_path / "labels").touch()
    assert list(tmp_path.iterdir()) == [tmp_path / "labels"]
