"""Outputs under real kills and real write failures."""

import os
import signal
import stat
import subprocess
import sys

import pytest

from gpmotion.core.errors import InputError
from gpmotion.files import atomic
from gpmotion.files.atomic import check_output, replacing, writing
from gpmotion.files.scratch import Scratch
from tests.processes import eventually, file_size_limit


def by_file(path, content):
    with writing(path) as file:
        file.write(content)


def by_name(path, content):
    with replacing(path) as draft:
        assert draft.name == path.name
        draft.write_bytes(content)


@pytest.fixture(params=["unnamed draft", "no unnamed files here", "named draft"])
def write(request, monkeypatch):
    if request.param == "no unnamed files here":
        monkeypatch.setattr(atomic, "_unnamed_draft", lambda path: None)
    return by_name if request.param == "named draft" else by_file


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "out.bin"
    path.write_bytes(b"earlier")
    return path


def only_the_earlier_output_is_there(path):
    return list(path.parent.iterdir()) == [path] and path.read_bytes() == b"earlier"


def test_a_new_output_follows_the_umask_and_a_replaced_one_keeps_its_mode(write, tmp_path):
    path, before = tmp_path / "out", os.umask(0o002)
    try:
        write(path, b"one")
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o664
    path.chmod(0o640)
    write(path, b"two")
    assert (stat.S_IMODE(path.stat().st_mode), path.read_bytes()) == (0o640, b"two")
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_written_through(write, tmp_path):
    (tmp_path / "store").mkdir()
    link = tmp_path / "link.mha"
    link.symlink_to("store/object")
    for content in (b"dangling at first", b"again"):
        check_output(link)
        write(link, content)
        assert link.is_symlink() and (tmp_path / "store/object").read_bytes() == content


@pytest.mark.parametrize("name", ["n" * 252 + ".h5", "-a b;$(c)'\n.nii.gz"])
def test_any_valid_name(write, tmp_path, name):
    check_output(tmp_path / name)
    write(tmp_path / name, b"content")
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [(name, b"content")]


def test_a_pipe_is_fed_and_not_replaced(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        check_output(pipe)
        write(pipe, b"content")
        assert reader.read() == b"content"
    assert pipe.is_fifo()


@pytest.mark.parametrize("name", ["n" * 300, "missing/out", "out.bin/below", "loop", ".", "twin"])
def test_impossible_outputs_are_refused(earlier, name):
    (earlier.parent / "loop").symlink_to("loop")
    (earlier.parent / "twin").hardlink_to(earlier)
    with pytest.raises(InputError):
        check_output(earlier.parent / name, [None, earlier])


@pytest.mark.parametrize("manager", [writing, replacing])
def test_an_interrupt_leaves_the_earlier_output(earlier, manager):
    with pytest.raises(KeyboardInterrupt), manager(earlier):
        raise KeyboardInterrupt
    assert only_the_earlier_output_is_there(earlier)


def script(body):
    preamble = "import os, signal, sys, pathlib\nfrom gpmotion.files.atomic import *\n"
    return [sys.executable, "-c", f"{preamble}path = pathlib.Path(sys.argv[1])\n{body}"]


@pytest.mark.parametrize(
    "half_written",
    ["with writing(path) as f: f.write(bytes(99999))", "with replacing(path) as p: p.write_bytes(b'half')"],
)
def test_sigkill_leaves_the_earlier_output_and_nothing_else(earlier, half_written):
    done = subprocess.run([*script(f"{half_written}; os.killpg(0, 9)"), earlier], start_new_session=True)
    assert done.returncode == -signal.SIGKILL
    assert eventually(lambda: only_the_earlier_output_is_there(earlier))


def test_a_draft_that_lost_its_guard_too_is_swept_but_a_live_one_is_not(tmp_path):
    body = "with Scratch(path) as s: (s.folder / 'half').touch(); s.stop(); os.kill(os.getpid(), 9)"
    with Scratch(tmp_path) as live:
        subprocess.run([*script(body), tmp_path])
        assert len(list(tmp_path.iterdir())) == 2
        by_file(tmp_path / "out", b"content")
        assert set(tmp_path.iterdir()) == {live.folder, tmp_path / "out"}


def test_a_recent_draft_of_another_host_is_left_alone(tmp_path):
    recent, old = tmp_path / ".gpmotion-scratch-otherone-a", tmp_path / ".gpmotion-scratch-otherone-b"
    recent.mkdir()
    old.mkdir()
    os.utime(old, (0, 0))
    by_name(tmp_path / "out", b"content")
    assert recent.exists() and not old.exists()


@pytest.mark.parametrize(
    "too_much",
    [
        "with writing(path) as f: f.write(bytes(99999))",
        "with replacing(path) as p: p.write_bytes(bytes(99999))",
        "with replacing(path) as p: os.write(os.open(p, os.O_CREAT | os.O_WRONLY), bytes(99999))",  # silent
    ],
)
def test_no_room_is_one_line_and_keeps_the_earlier_output(earlier, too_much):
    body = f"try:\n {too_much}\nexcept GpmotionError as error: sys.exit(str(error))"
    done = subprocess.run(
        [*script(body), earlier], capture_output=True, text=True, preexec_fn=file_size_limit(5000)
    )
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"{earlier}: cannot be written (File too large)")
    assert only_the_earlier_output_is_there(earlier)
