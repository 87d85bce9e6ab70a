"""The link's queue, on a pair of sockets."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpmotion.live.link import Ended, Link


def connected_pair():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        far = socket.create_connection(listener.getsockname())
        return listener.accept()[0], far


def test_a_client_that_never_reads_is_ended_without_blocking():
    near, far = connected_pair()
    with near, far:
        link = Link(near, lambda: 0.01)
        link.send(bytes(64 << 20))
        with pytest.raises(Ended) as ended:
            link.read(1)
    assert ended.value.reason == "not_reading"


def test_closing_delivers_the_queue_to_a_late_reader():
    near, far = connected_pair()
    replies = bytes(range(256)) * 30_000
    with far, far.makefile("rb") as file, ThreadPoolExecutor(1) as pool:
        link = Link(near, lambda: 0.01)
        link.send(replies)
        far.sendall(b"never read")
        far.shutdown(socket.SHUT_WR)
        received = pool.submit(file.read)
        link.close(hurried=lambda: False)
        assert received.result() == replies
