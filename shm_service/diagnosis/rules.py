"""When damage results and the state of the sensors become alarms."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from shm_service.diagnosis.alarms import Alarm, AlarmBook, Finding, Kind, Severity
from shm_service.diagnosis.damage import Assessment, ElementResult
from shm_service.fe.frame import Frame
from shm_service.text import iso_time

PERSISTENCE = 3
_CRITICAL_LOSS = 0.3
_GAIN, _BLIND = "gain of ", "monitoring"
# A quiet night may show no mode, so that gets a day. Gaps are never natural.
_BLIND_S, _BLIND_WINDOWS, _GAPPED_WINDOWS = 86_400, 144, 6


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
            kind, subject = "sensor", f"{_GAIN}{result.subject}"
        finding = Finding(
            kind=kind,
            subject=subject,
            severity=severity,
            message=message + since,
            candidates=result.candidates,
        )
        return book.raise_(finding, end_s)


class BlindRule(BaseModel):
    """Data that keeps coming but cannot be judged must not pass for a healthy structure."""

    windows: int = 0
    gapped: int = 0  # of them, the latest in a row
    since_s: float = 0.0

    def see(self, end_s: float, book: AlarmBook) -> list[Alarm]:
        self.windows = self.gapped = 0
        return book.clear("sensor", _BLIND, end_s)

    def miss(
        self, why: str, is_gapped: bool, start_s: float, end_s: float, book: AlarmBook
    ) -> list[Alarm]:
        self.since_s = self.since_s if self.windows else start_s
        self.windows, self.gapped = self.windows + 1, (self.gapped + 1) * is_gapped
        is_long = self.windows >= _GAPPED_WINDOWS and end_s - self.since_s >= _BLIND_S
        if not (is_long or self.windows >= _BLIND_WINDOWS or self.gapped >= _GAPPED_WINDOWS):
            return []
        message = (
            f"The structure has not been monitored since {iso_time(self.since_s)}, because {why}."
        )
        finding = Finding(kind="sensor", subject=_BLIND, severity="warning", message=message)
        return book.raise_(finding, end_s)


class SensorRule(BaseModel):
    """A channel is out if nothing arrives from it, or if its latest window was of no use."""

    silent: dict[str, str] = {}  # with what is known of the cause
    faults: dict[str, str] = {}
    resumed_s: dict[str, float] = {}  # the sensor time at which a silent channel came back

    def on_window(
        self,
        faults: dict[str, str],
        channels: Sequence[str],
        start_s: float,
        end_s: float,
        book: AlarmBook,
    ) -> list[Alarm]:
        # The hole that a silence left has had its alarm.
        self.faults = {c: f for c, f in faults.items() if start_s >= self.resumed_s.get(c, start_s)}
        return self._reconcile(channels, end_s, book)

    def on_silence(
        self,
        silent: dict[str, str],
        newest_s: dict[str, float],
        time_s: float,
        book: AlarmBook,
    ) -> list[Alarm]:
        """`newest_s` holds every channel, with the sensor time of its latest sample."""
        self.resumed_s |= {c: newest_s[c] for c in self.silent if c not in silent and c in newest_s}
        self.silent = dict(silent)
        return self._reconcile(list(newest_s), time_s, book)

    def _reconcile(self, channels: Sequence[str], time_s: float, book: AlarmBook) -> list[Alarm]:
        wanted = {
            f"channel {name}": f"Channel {name!r} was {fault} in the last window and is left out. "
            "Check the sensor and its cable; if its data is arriving, check its clock."
            for name, fault in self.faults.items()
        }
        if len(self.silent) > 1 and set(channels) <= set(self.silent):
            wanted = {s: m for s, m in wanted.items() if s in book.subjects("sensor")}
            wanted |= {
                s: "" for s in book.subjects("sensor") if s.removeprefix("channel ") in self.silent
            }
            wanted["all channels"] = (
                f"All channels are silent ({', '.join(self.silent)}), so the structure is not "
                f"being monitored: {next(iter(self.silent.values()))}."
            )
        else:
            wanted |= {
                f"channel {name}": f"Channel {name!r} is silent: {cause}."
                for name, cause in self.silent.items()
            }
        changed = []
        for subject in book.subjects("sensor"):
            if subject not in wanted and not subject.startswith((_GAIN, _BLIND)):
                changed += book.clear("sensor", subject, time_s)
        for subject, message in wanted.items():
            finding = Finding(kind="sensor", subject=subject, severity="warning", message=message)
            changed += book.raise_(finding, time_s)
        return changed


def _is_ours(alarm: Alarm) -> bool:
    return alarm.kind in ("damage", "change") or (
        alarm.kind == "sensor" and alarm.subject.startswith(_GAIN)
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
