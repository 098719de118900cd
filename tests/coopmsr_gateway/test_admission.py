"""The queue for memory."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from coopmsr_gateway import _admission
from coopmsr_gateway._admission import Claim, Ledger, LocalLender, MemoryQueue, Reservation
from coopmsr_gateway._protocol.errors import S3Error

MIB = 1 << 20


def test_a_request_that_waits_too_long_is_told_to_slow_down(monkeypatch):
    monkeypatch.setattr(_admission, "MOST_WAIT", 0.01)
    queue = MemoryQueue(LocalLender(ledger := Ledger(10 * MIB)), threads=8)
    first, second = Reservation(queue), Reservation(queue)
    first.wait_for(50 * MIB)
    with pytest.raises(S3Error, match="busy"):
        second.wait_for(3 * MIB)
    first.wait_for(5 * MIB)
    second.wait_for(5 * MIB)
    assert ledger.used == 10 * MIB


def test_a_reservation_shrinks_at_any_time_and_grows_only_into_room_that_nobody_awaits():
    queue = MemoryQueue(LocalLender(ledger := Ledger(20 * MIB)), threads=8)
    first, second = Reservation(queue), Reservation(queue)
    first.wait_for(10 * MIB)
    assert first.try_change(50 * MIB) and first.try_change(10 * MIB)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(second.wait_for, 15 * MIB)
        while not ledger._waiting:
            time.sleep(0.001)
        assert not first.try_change(11 * MIB)
        assert first.try_change(4 * MIB)
        waiting.result()
    assert not first.try_change(6 * MIB) and first.try_change(5 * MIB)
    first.close()
    assert not first.try_change(3 * MIB)
    assert ledger.used == 15 * MIB


def test_modest_amounts_pass_a_large_claim_and_do_not_starve_it():
    def claim(amount):
        ledger.enqueue(Claim(amount * MIB, lambda: admitted.append(amount)))

    ledger, admitted = Ledger(500 * MIB), []
    for amount in (300, 390, 100, 60, 40):
        claim(amount)
    assert admitted == [300, 60, 40]
    assert ledger.try_change(40 * MIB, 50 * MIB) and not ledger.try_change(50 * MIB, 51 * MIB)
    claim(3)
    assert admitted == [300, 60, 40]
    ledger.try_change(300 * MIB, 0)
    assert (admitted[3:], ledger.used) == ([390], 500 * MIB)
