"""A queue that shares the workers' time equally, at each level of a tree of flows.

Work belongs to a flow, which is named by a path such as ("desk", "batches", 7). When a worker comes
free, the queue goes down the tree, and at each level takes the branch that has used the fewest
worker-seconds, counting work that is still running. Among equals it takes the one that has waited
longest for a turn. Within a flow, work is first in, first out.

A branch that begins to wait starts level with the least served of its waiting siblings. So it can
neither save up a claim while it is idle, nor be kept waiting for what it used earlier.
"""

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Generic, TypeAlias, TypeVar

Flow: TypeAlias = tuple[Hashable, ...]
Entry = TypeVar("Entry")


@dataclass
class _Branch(Generic[Entry]):
    children: "dict[Hashable, _Branch[Entry]]" = field(default_factory=dict)
    entries: deque[Entry] = field(default_factory=deque)  # only a leaf has any
    waiting: int = 0  # these two count the whole branch
    running: int = 0
    last_turn: int = 0
    served: bool = False  # since it began to wait
    offset: int = 0  # worker-nanoseconds, which are whole so that equal use compares as equal

    def used(self, now: int) -> int:
        return self.offset + self.running * now

    def change_running(self, by: int, now: int) -> None:
        self.running += by
        self.offset -= by * now

    def contenders(self) -> "Iterator[tuple[Hashable, _Branch[Entry]]]":
        return ((name, child) for name, child in self.children.items() if child.waiting)

    def entry_level(self, now: int) -> int:
        """Children that have yet to be served set it only if there are no others. Otherwise a
        stream of newcomers would hold it down for ever, and starve the rest."""
        levels = [(not child.served, child.used(now)) for _, child in self.contenders()]
        return min(levels)[1] if levels else 0


class FairQueue(Generic[Entry]):
    def __init__(self, clock: Callable[[], int] = time.monotonic_ns) -> None:
        self._root: _Branch[Entry] = _Branch()
        self._clock, self._turns = clock, count(1)

    def __len__(self) -> int:
        return self._root.waiting

    def add(self, flow: Flow, entry: Entry) -> None:
        now, parent = self._clock(), self._root
        parent.waiting += 1
        for name in flow:
            branch = parent.children.setdefault(name, _Branch())
            if not branch.waiting:
                branch.offset = parent.entry_level(now) - branch.running * now
                branch.last_turn, branch.served = next(self._turns), False
            branch.waiting += 1
            parent = branch
        parent.entries.append(entry)

    def take(self) -> tuple[Flow, Entry]:
        """The entry whose turn it is. Its flow is charged for a worker until `finish`."""
        now, branch, flow = self._clock(), self._root, []
        branch.waiting -= 1
        while not branch.entries:
            name, branch = min(branch.contenders(), key=lambda x: (x[1].used(now), x[1].last_turn))
            branch.waiting -= 1
            branch.last_turn, branch.served = next(self._turns), True
            branch.change_running(+1, now)
            flow.append(name)
        return tuple(flow), branch.entries.popleft()

    def finish(self, flow: Flow) -> None:
        now = self._clock()
        for branch in self._path(flow)[1:]:
            branch.change_running(-1, now)
        self._prune(flow)

    def withdraw(self, flow: Flow, entry: Entry) -> None:
        """Has no effect on an entry that was taken already."""
        path = self._path(flow)
        if len(path) > len(flow) and entry in path[-1].entries:
            path[-1].entries.remove(entry)
            for branch in path:
                branch.waiting -= 1
            self._prune(flow)

    def _path(self, flow: Flow) -> list[_Branch[Entry]]:
        """From the root, as far as the flow's branches exist."""
        path = [self._root]
        for name in flow:
            if name not in path[-1].children:
                break
            path.append(path[-1].children[name])
        return path

    def _prune(self, flow: Flow) -> None:
        parent = self._root
        for name in flow:
            branch = parent.children[name]
            if not branch.waiting and not branch.running:
                del parent.children[name]
                return
            parent = branch
