"""The queue for memory."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from coopmsr_gateway import _admission
from coopmsr_gateway._admission import MemoryQueue, Reservation
from coopmsr_gateway._protocol.errors import S3Error

MIB = 1 << 20


def test_a_request_that_waits_too_long_is_told_to_slow_down(monkeypatch):
    monkeypatch.setattr(_admission, "MOST_WAIT", 0.01)
    queue = MemoryQueue(10 * MIB)
    first, second = Reservation(queue), Reservation(queue)
    first.wait_for(50 * MIB)
    with pytest.raises(S3Error, match="busy"):
        second.wait_for(3 * MIB)
    first.wait_for(5 * MIB)
    second.wait_for(5 * MIB)
    assert queue.used == 10 * MIB


def test_a_reservation_shrinks_at_any_time_and_grows_only_into_room_that_nobody_awaits():
    queue = MemoryQueue(20 * MIB)
    first, second = Reservation(queue), Reservation(queue)
    first.wait_for(10 * MIB)
    assert first.try_change(50 * MIB) and first.try_change(10 * MIB)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(second.wait_for, 15 * MIB)
        while not queue._waiting:
            time.sleep(0.001)
        assert not first.try_change(11 * MIB)
        assert first.try_change(4 * MIB)
        waiting.result()
    assert not first.try_change(6 * MIB) and first.try_change(5 * MIB)
    first.close()
    assert not first.try_change(3 * MIB)
    assert queue.used == 15 * MIB
