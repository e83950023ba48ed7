"""Properties that are computed on first use."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Barrier

from merkit.lazy import cached_property


@dataclass(frozen=True)
class Meeting:
    barrier: Barrier

    @cached_property
    def result(self):
        self.barrier.wait(timeout=30)
        return object()


def test_a_frozen_instance_keeps_its_value():
    meeting = Meeting(Barrier(1))
    assert meeting.result is meeting.result


def test_threads_do_not_wait_for_another_instance():
    barrier = Barrier(2)  # which breaks unless both are inside the property at once
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda meeting: meeting.result, [Meeting(barrier), Meeting(barrier)])
    assert first is not second
