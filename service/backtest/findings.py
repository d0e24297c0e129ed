"""The warnings that /optimize would give on the dates of a back-test, summed up by kind."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from service.model.notice import Notice

# Where a field of an optimize request stands in a request that has a policy instead.
_POLICY_POINTERS = {
    "/limits": "/policy/limits",
    "/objective": "/policy/objective",
    "/costs": "/policy/costs",
    "/risk_model": "/policy/forecast",
}
# The same for fields that /rebalance shares with /optimize, but a back-test does not.
_BACKTEST_POINTERS = {"/portfolio/lot_size": "/lot_size", "/options": "/policy"}
# Warnings that take a second solve are sought on the first rebalances, and then on one in this
# many, which adds under a tenth to a run's time. What they look for lasts far longer than that.
_SAMPLING_INTERVAL = 16
_EARLY_SAMPLES = (1, 2, 4, 8)  # so that a short run is sampled too


def in_policy(notice: Notice) -> Notice:
    """The notice with its JSON pointers moved from an optimize request's fields to a policy's."""

    def moved(pointer: str) -> str:
        section = "/" + pointer.lstrip("/").partition("/")[0]
        return (
            _POLICY_POINTERS.get(section, section) + pointer.removeprefix(section)
            if pointer
            else ""
        )

    changes = tuple(change._replace(pointer=moved(change.pointer)) for change in notice.changes)
    return notice._replace(pointer=moved(notice.pointer), changes=changes)


@dataclass
class _Finding:
    """The first notice of its kind, the date of that, and the number of dates that had one."""

    first: Notice
    date: np.datetime64
    sampled: bool
    dates: int = 0


class Findings:
    """Gathers a run's notices, and gives one for each code and pointer."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], _Finding] = {}
        self._rebalances = 0

    def add(self, date: np.datetime64, notices: Iterable[Notice], sampled: bool = False) -> None:
        """`sampled` warnings were not sought on every date, so their count would mean nothing."""
        for notice in notices:
            key = notice.code, notice.pointer
            self._found.setdefault(key, _Finding(notice, date, sampled)).dates += 1

    def count_rebalance(self) -> bool:
        """Counts a rebalance, and says whether it is one of those that are sampled."""
        self._rebalances += 1
        return self._rebalances in _EARLY_SAMPLES or self._rebalances % _SAMPLING_INTERVAL == 0

    def notices(self) -> list[Notice]:
        return [_summary(finding) for finding in self._found.values()]


def _summary(finding: _Finding) -> Notice:
    notice, when = in_policy(finding.first), f"On {finding.date}"
    if finding.sampled:
        when = f"On {finding.date}, and perhaps on other dates"
    elif finding.dates > 1:
        when = f"On {finding.dates:,} dates, first on {finding.date}"
    pointers = (new for old, new in _BACKTEST_POINTERS.items() if notice.pointer.startswith(old))
    return notice._replace(
        message=f"{when}: {notice.message}", pointer=next(pointers, notice.pointer)
    )
