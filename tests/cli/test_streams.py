"""Output that is not a plain file, and progress on a poor terminal."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rrdph_jax.cli.parsing import check_outputs
from rrdph_jax.support.atomic import write_atomically
from rrdph_jax.support.errors import ParameterError
from rrdph_jax.support.progress import Progress

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's names for streams")


@pytest.mark.parametrize("mode", ["ab", "wb"], ids=[">>", ">"])
@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(
    "pattern",
    [
        "/dev/fd/{fd}",
        "/proc/self/fd/{fd}",
        "/proc/thread-self/fd/{fd}",
        "/proc/{pid}/fd/{fd}",
        "/dev/../dev//fd/{fd}",
    ],
)
def test_a_descriptor_gets_the_text_in_its_turn(tmp_path, pattern, linked, mode):
    log = tmp_path / "log"
    with log.open(mode, buffering=0) as file:
        name = Path(pattern.format(fd=file.fileno(), pid=os.getpid()))
        if linked:
            (tmp_path / "inner").symlink_to(name)
            name = tmp_path / "outer"
            name.symlink_to("inner")
        check_outputs({"--save": name, "--report": name}, [])
        file.write(b"before\n")
        write_atomically(name, "é\n")
        file.write(b"after\n")
    assert log.read_bytes() == "before\né\nafter\n".encode()


def test_another_processs_descriptor_is_added_to(tmp_path):
    log = tmp_path / "log"
    log.write_text("before\n")
    with log.open("a") as file, subprocess.Popen("cat", stdin=subprocess.PIPE, stdout=file) as cat:
        write_atomically(f"/proc/{cat.pid}/fd/1", "text\n")
    assert log.read_text() == "before\ntext\n"


def test_a_named_pipe_and_a_socket_get_the_text(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        check_outputs({"--output": pipe}, [])
        write_atomically(pipe, "text")
        assert reader.read() == "text"
    assert pipe.is_fifo()

    near, far = socket.socketpair()
    with near, far:
        write_atomically(f"/dev/fd/{near.fileno()}", "text")
        assert far.recv(10) == b"text"


def test_a_link_to_a_file_still_replaces_that_file(tmp_path):
    file = tmp_path / "fd" / "1"
    file.parent.mkdir()
    file.write_text("old")
    link = tmp_path / "stdout"
    link.symlink_to(file)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert file.read_text() == "new"


def test_a_circle_of_links_is_refused(tmp_path):
    (tmp_path / "a").symlink_to("a")
    with pytest.raises(OSError, match="symbolic links"):
        write_atomically(tmp_path / "a", "text")


def test_a_descriptor_that_cannot_take_output_is_refused(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("kept")
    with data.open() as reading, data.open("a") as adding:
        for number in (reading.fileno(), 987, 10**30):
            with pytest.raises(ParameterError, match="not open for writing"):
                check_outputs({"--output": Path(f"/dev/fd/{number}")}, [])
        with pytest.raises(OSError, match="Bad file descriptor"):
            write_atomically(f"/dev/fd/{reading.fileno()}", "lost")
        stream = Path(f"/dev/fd/{adding.fileno()}")
        with pytest.raises(ParameterError, match="an input"):
            check_outputs({"--output": stream}, [data])
        with pytest.raises(ParameterError, match="also given to --save"):
            check_outputs({"--save": data, "--report": stream}, [])
    assert data.read_text() == "kept"


def test_progress_stays_on_one_row_of_a_narrow_terminal():
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 12))
    with open(screen, "rb", buffering=0) as seen, open(terminal, "w") as stream:
        with contextlib.redirect_stderr(stream), Progress(True):
            pass
        time.sleep(0.05)
        rows = seen.read(1000).split(b"\r")
    assert b"] prepa" in rows[1]
    assert {len(row) for row in rows} == {0, 11}


def test_progress_without_standard_error_stays_out_of_the_results(capsys):
    with contextlib.redirect_stderr(None), Progress(True):
        pass
    assert capsys.readouterr().out == ""
