import concurrent.futures
import json
import multiprocessing
import subprocess
import sys

import pytest

from jaxsched import Hardware, InputError
from jaxsched.formats.log.measurements import Log, Record
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Measurement

MACHINE = expand(Hardware(), 2)


def record(value):
    return Record(Measurement([["a", "b", "d"], ["c"]], value), "list")


@pytest.fixture
def path(diamond, tmp_path):
    log = Log(tmp_path / "log", diamond, MACHINE)
    log.append(record(1.0))
    log.append(record(2.0))
    return tmp_path / "log"


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("filler", [b"", b"\0" * 4096])
def test_a_cut_at_any_byte_loses_only_its_own_entry(diamond, path, filler):
    whole = path.read_bytes()
    header, first, second = whole.splitlines(keepends=True)
    for cut in range(len(whole)):
        intact = [record(1.0)] * (cut >= len(header + first) - 1)
        intact += [record(2.0)] * (cut == len(whole) - 1)
        path.write_bytes(whole[:cut] + filler)
        Log(path, diamond, MACHINE).append(record(3.0))
        assert Log(path, diamond, MACHINE).news() == [*intact, record(3.0)]
        if cut >= len(header):  # as if a writer had gone straight on
            path.write_bytes(whole[:cut] + filler + second)
            assert Log(path, diamond, MACHINE).news() == [*intact, record(2.0)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_log_that_an_editor_saved_carries_on(diamond, path, encoding, line_end):
    lines = path.read_text().splitlines()
    lines.append(lines[0])  # as a second process may have written
    path.write_bytes("".join(line + line_end for line in lines).encode(encoding))
    Log(path, diamond, MACHINE).append(record(3.0))
    assert Log(path, diamond, MACHINE).news() == [record(1.0), record(2.0), record(3.0)]


def test_each_search_sees_what_the_others_append(diamond, path):
    one, other = Log(path, diamond, MACHINE), Log(path, diamond, MACHINE)
    assert len(one.news()) == len(other.news()) == 2
    one.append(record(3.0))
    other.append(record(3.0))
    other.append(record(None))
    assert (one.news(), other.news()) == ([record(3.0), record(None)], [record(3.0)])


def test_one_process_measures_at_a_time(diamond, path):
    code = "import sys; from jaxsched.formats.log import lock; lock.acquire(sys.argv[1])"

    def complaint():
        return subprocess.run([sys.executable, "-c", code, path], capture_output=True).stderr

    one, other = Log(path, diamond, MACHINE), Log(path, diamond, MACHINE)
    one.claim()
    other.claim()
    one.release()
    assert b"another process is measuring" in complaint()
    other.release()
    assert not complaint()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_do_not_keep_the_lock(diamond, path):
    log = Log(path, diamond, MACHINE)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        for value in (3.0, 4.0):
            log.claim()
            log.append(record(pool.submit(abs, value).result()))
            log.release()
    assert Log(path, diamond, MACHINE).news()[2:] == [record(3.0), record(4.0)]


def test_a_worker_that_outlives_its_killed_parent_does_not_keep_the_lock(diamond, path):
    code = (
        "import os, sys; from jaxsched.formats.log import lock; held = lock.acquire(sys.argv[1])\n"
        "if not os.fork(): print('forked', flush=True); sys.stdin.read()\n"
        "os._exit(0)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as parent:
        assert parent.stdout.readline() == b"forked\n" and parent.wait() == 0
        log = Log(path, diamond, MACHINE)
        log.claim()  # raises if the lock is held
        log.release()


def test_a_foreign_or_damaged_log_is_refused_and_left_alone(graph, diamond, path):
    content = path.read_text()
    with pytest.raises(InputError, match="another graph") as caught:
        Log(path, graph, MACHINE)
    assert json.loads(content.splitlines()[0])["graph"] not in str(caught.value)
    with pytest.raises(InputError, match="for 2 devices, not 4"):
        Log(path, diamond, expand(Hardware(), 4))
    assert path.read_text() == content
    damaged = content.replace('"measured": ', "", 1)
    for text, message in ((damaged, "line 2: column"), ("my notes", "line 1")):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            Log(path, diamond, MACHINE)
        assert path.read_text() == text
