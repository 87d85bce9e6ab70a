"""Reply latency and memory of ``gpmotion serve`` at the scanner's pace, beside a bare loopback echo.

Usage: python scripts/benchmarks/benchmark_live.py MODEL SCAN [--seconds 600] [--refresh INTERLEAVED]

SCAN holds navigators only. It is played in a loop, with a clock that keeps running and a little fresh noise,
to a server that tracks three points and records. Meanwhile the echo gets the same bytes from a like client
and computes nothing, so its latency is that of the operating system and the client. With --refresh, the
server gets that scan instead, and refreshes itself. Memory is read from Linux's /proc.
"""

import argparse
import gc
import itertools
import json
import multiprocessing
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from gpmotion.cli.terminal import show_facts

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import load_motion
from gpmotion.live.player import Playback, play
from gpmotion.mrd.io.acquisition import Acquisition
from gpmotion.mrd.io.source import open_source
from gpmotion.mrd.io.stream import CLOSE_MESSAGE, acquisition_message, header_message, text_message

_LOOPBACK = "127.0.0.1"
_FORK = multiprocessing.get_context("fork")
_INTERLEAVED = 31  # readouts from one triplet to the next
_DYNAMIC_S = 0.0144
_TICK_S = 2.5e-3
_DITHER = np.float32(1e-3)  # of each sample; the server spends no time on a triplet that it has seen before


@dataclass(frozen=True)
class LiveResult:
    server: Playback
    echo: Playback
    memory_mb: list[float]
    """The server's resident memory at each tenth of the run."""
    n_refreshes: int

    def facts(self) -> list[tuple[str, str]]:
        """Names and values, ready to print."""

        def latency(playback: Playback) -> str:
            figures = ", ".join(f"{name} {ms:.2f} ms" for name, ms in playback.latency_ms().items())
            late = sum(each > _DYNAMIC_S for each in playback.latencies_s)
            count, slowest = len(playback.latencies_s), np.argmax(playback.latencies_s)
            return f"{figures} at reply {slowest}; {late} of {count} over {1e3 * _DYNAMIC_S:g} ms"

        first, last = self.memory_mb[0], self.memory_mb[-1]
        return [
            ("gpmotion serve", latency(self.server)),
            ("bare loopback echo", latency(self.echo)),
            ("stalls", str(self.server.n_stalls)),
            ("refreshes", str(self.n_refreshes)),
            ("server memory", f"{first:.1f} MB after a tenth of the run, {last:.1f} MB at its end"),
        ]


def _looped(
    readouts: list[Acquisition], tr_s: float, seconds: float, each_tenth: Callable[[], None] = lambda: None
) -> Iterator[tuple[float, bytes]]:
    """The readouts, over and over, with counters and time stamps that keep running."""
    count = 30 * max(1, round(seconds / tr_s / 30))
    rng = np.random.default_rng(0)
    for index, readout in zip(range(count), itertools.cycle(readouts)):
        if (index + 1) % (count // 10) == 0:
            each_tenth()
        data = readout.data * (1 + _DITHER * rng.standard_normal(readout.data.shape[1], np.float32))
        renumbered = readout._replace(data=data, counter=index, stamp=round(index * tr_s / _TICK_S))
        yield index * tr_s, acquisition_message(renumbered)


def _echo(listener: socket.socket, header_bytes: int, triplet_bytes: int, tr_s: float) -> None:
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with connection, connection.makefile("rb") as file:
        file.read(header_bytes)
        for middle in itertools.count(1, 3):
            if file.read(2) in (CLOSE_MESSAGE, b""):
                break
            file.read(triplet_bytes - 2)
            reply = {"time_s": middle * tr_s, "accepted": True, "reason": "ok"}
            connection.sendall(text_message(json.dumps(reply)))
        connection.sendall(CLOSE_MESSAGE)


def _resident_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


def _signal(scan: Path, period: int) -> tuple[bytes, list[Acquisition]]:
    """The header, and as many readouts as make whole periods."""
    with open_source(scan) as source:
        xml, readouts = source.xml, [each for each in source if each.is_signal]
    return xml, readouts[: len(readouts) // period * period]


def _echoed(scan: Path, tr_s: float, seconds: float) -> Playback:
    xml, readouts = _signal(scan, 3)
    gc.freeze()
    with socket.create_server((_LOOPBACK, 0)) as listener:
        sizes = len(header_message(xml)), 3 * len(acquisition_message(readouts[0]))
        peer = _FORK.Process(target=_echo, args=(listener, *sizes, tr_s), daemon=True)
        peer.start()
        echoed = play(_LOOPBACK, listener.getsockname()[1], xml, _looped(readouts, tr_s, seconds), tr_s)
        peer.join()
    return echoed


def measure_live(model: Path, scan: Path, seconds: float = 600, refresh: Path | None = None) -> LiveResult:
    """Play ``scan`` to the echo for ``seconds``, and meanwhile it or ``refresh`` to a server of its own."""
    setup = load_model(model, volumes=False).setup
    xml, readouts = _signal(refresh, _INTERLEAVED) if refresh else _signal(scan, 3)
    gc.freeze()  # the client's own pauses would count as the server's
    memory_mb: list[float] = []

    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, _FORK) as pool:
        points, record = Path(folder) / "points.csv", Path(folder) / "live.h5"
        rows = (f"p{i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(setup.grid.centre_mm + 20 * np.eye(3)))
        points.write_text("name,x_mm,y_mm,z_mm\n" + "".join(rows))
        command = [sys.executable, "-m", "gpmotion", "serve", str(model), "--points", str(points)]
        command += ["--port", "0", "--record", str(record), *["--refresh"] * bool(refresh)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                if not (announcement := process.stdout.readline()):
                    raise SystemExit("the server did not start")
                echoed = pool.submit(_echoed, scan, setup.tr_s, seconds)
                stream = _looped(
                    readouts, setup.tr_s, seconds, lambda: memory_mb.append(_resident_mb(process.pid))
                )
                served = play(_LOOPBACK, int(announcement.rpartition(":")[2]), xml, stream, setup.tr_s)
            finally:
                process.terminate()
        if served.ending:
            raise SystemExit(f"the server ended the connection: {served.ending[1]}")
        return LiveResult(served, echoed.result(), memory_mb, len(load_motion(record).refreshes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--refresh", type=Path)
    show_facts(measure_live(**vars(parser.parse_args())).facts())
