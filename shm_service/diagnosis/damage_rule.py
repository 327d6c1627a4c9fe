"""When the results of locating become alarms."""

from typing import Self

import numpy as np
from pydantic import BaseModel

from shm_service.diagnosis.alarms import (
    GAIN,
    PERSISTENCE,
    Alarm,
    AlarmBook,
    Finding,
    Kind,
    Severity,
)
from shm_service.diagnosis.damage import Assessment, ElementResult
from shm_service.fe.frame import Frame
from shm_service.text import iso_time

_CRITICAL_LOSS = 0.3


class _Block(BaseModel):
    verdict: str
    subject: str | None
    place: ElementResult | None
    start_s: float

    def agrees_with(self, other: Self, frame: Frame) -> bool:
        if self.place and other.place:
            return _touch(frame, self.place, other.place)
        return (self.verdict, self.subject) == (other.verdict, other.subject)


class DamageRule(BaseModel):
    blocks: list[_Block] = []

    def apply(
        self, result: Assessment, frame: Frame, start_s: float, end_s: float, book: AlarmBook
    ) -> list[Alarm]:
        if result.verdict == "cannot tell":
            return []
        place = next(iter(result.candidates), None)
        latest = _Block(
            verdict=result.verdict, subject=result.subject, place=place, start_s=start_s
        )
        self.blocks = [*self.blocks, latest][-PERSISTENCE:]
        if len(self.blocks) < PERSISTENCE:
            return []
        if all(block.verdict == "healthy" for block in self.blocks):
            ours = [(a.kind, a.subject) for a in book.open if _is_ours(a)]
            return [alarm for kind, subject in ours for alarm in book.clear(kind, subject, end_s)]
        if any(block.verdict == "healthy" for block in self.blocks):
            return []

        since = f" First seen in the windows from {iso_time(self.blocks[0].start_s)}."
        if result.provisional:
            since += " Provisional, as the baseline is short."
        kind: Kind = "change"
        severity: Severity = "warning"
        subject, message = "modes", result.message
        if not all(latest.agrees_with(block, frame) for block in self.blocks):
            if any(_is_ours(alarm) for alarm in book.open):
                return []
            message = f"The modes have changed, but the cause is unclear. Latest result: {message}"
        elif place:
            kind, subject = "damage", f"{place.member} {place.element}"
            severity = "critical" if place.loss >= _CRITICAL_LOSS else "warning"
            for alarm in book.open:
                # The same place again is news only if it has become critical.
                known = alarm.kind == "damage" and _touch(frame, alarm.candidates[0], place)
                if known and severity in ("warning", alarm.severity):
                    return []
            subject += f" {severity}"
        elif result.verdict == "sensor":
            kind, subject = "sensor", f"{GAIN}{result.subject}"
        finding = Finding(
            kind=kind,
            subject=subject,
            severity=severity,
            message=message + since,
            candidates=result.candidates,
        )
        return book.raise_(finding, end_s)


def _is_ours(alarm: Alarm) -> bool:
    return alarm.kind in ("damage", "change") or (
        alarm.kind == "sensor" and alarm.subject.startswith(GAIN)
    )


def _touch(frame: Frame, first: ElementResult, second: ElementResult) -> bool:
    """Whether two results name one element, or two that share a node."""
    ends = [
        np.array([e.start_m, e.end_m])
        for result in (first, second)
        for e in frame.elements
        if (e.member, e.number) == (result.member, result.element)
    ]
    return len(ends) == 2 and bool(np.linalg.norm(ends[0][:, None] - ends[1], axis=2).min() < 1e-9)
