"""Performs actions behind the program. Queues outlive writers, so that closing one never waits."""

import atexit
import os
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from operanda import OperandaWarning
from operanda.plugin import warn
from operanda_trigger._actions import Command, Event, Notice


class Trigger(NamedTuple):
    action: Command | Notice
    timeout: float
    queue_limit: int
    exit_wait: float


@dataclass
class _Queue:
    events: deque[Event] = field(default_factory=deque)
    busy: bool = False
    told: set[str] = field(default_factory=set)

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self.told:
            self.told.add(kind)
            with suppress(OperandaWarning):  # Not even `-W error` lets a trigger end the run.
                warn(f"trigger: {message}")


_changed = threading.Condition()
_queues: dict[Trigger, _Queue] = {}


def fire(trigger: Trigger, event: Event) -> None:
    with _changed:
        queue = _queues.setdefault(trigger, _Queue())
        if len(queue.events) == trigger.queue_limit:
            queue.events.popleft()
            queue.warn_once("behind", f"{trigger.action} is too slow, so it skips some steps")
        queue.events.append(event)
        if not queue.busy:
            with suppress(RuntimeError):  # No thread is to be had; the next step tries again.
                threading.Thread(target=_work, args=(trigger, queue), daemon=True).start()
                queue.busy = True


def wait(timeout: float | None = None) -> bool:
    """Wait for the actions of all finished steps. False if `timeout` seconds were not enough."""
    with _changed:
        return _changed.wait_for(lambda: not any(q.busy for q in _queues.values()), timeout)


def _work(trigger: Trigger, queue: _Queue) -> None:
    while True:
        with _changed:
            if not queue.events:
                queue.busy = False
                _changed.notify_all()
                return
            event = queue.events.popleft()
        try:
            trigger.action.perform(event, trigger.timeout)
        except (OSError, ValueError) as error:
            queue.warn_once("failed", f"{trigger.action} failed for step {event.step}: {error}")


@atexit.register
def _finish() -> None:
    start = time.monotonic()
    with _changed:
        for trigger, queue in list(_queues.items()):
            while queue.busy and (left := start + trigger.exit_wait - time.monotonic()) > 0:
                _changed.wait(left)
            if queue.events:
                skipped = len(queue.events)
                queue.warn_once("ended", f"the run ends, so {trigger.action} skips {skipped} steps")


def _forget() -> None:
    global _changed
    _changed = threading.Condition()
    _queues.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)  # Threads do not survive a fork.
