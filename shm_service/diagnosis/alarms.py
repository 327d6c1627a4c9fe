"""Alarms: one event is one alarm, which is raised once and cleared once."""

from typing import Literal

from pydantic import BaseModel

from shm_service.diagnosis.damage import ElementResult

Kind = Literal["change", "damage", "load", "vibration", "sensor"]
Severity = Literal["warning", "critical"]

PERSISTENCE = 3  # windows or blocks in a row, to raise an alarm or to clear it
GAIN, BLIND = "gain of ", "monitoring"  # subjects of sensor alarms that no one channel's data shows


class Finding(BaseModel):
    """Something that is wrong now."""

    kind: Kind
    subject: str  # tells apart findings of one kind: a channel, a load
    severity: Severity
    message: str
    candidates: list[ElementResult] = []


class Alarm(Finding):
    id: str
    structure: str
    state: Literal["raised", "acknowledged", "cleared"] = "raised"
    raised_s: float
    changed_s: float


class AlarmBook(BaseModel):
    """A structure's open alarms. Each method returns the alarms that it changed."""

    structure: str
    open: list[Alarm] = []
    counts: dict[str, int] = {}  # alarms raised so far, by kind

    def raise_(self, finding: Finding, time_s: float) -> list[Alarm]:
        if any((a.kind, a.subject) == (finding.kind, finding.subject) for a in self.open):
            return []
        number = self.counts[finding.kind] = self.counts.get(finding.kind, 0) + 1
        alarm = Alarm(
            id=f"{self.structure}-{finding.kind}-{number}",
            structure=self.structure,
            raised_s=time_s,
            changed_s=time_s,
            **dict(finding),
        )
        self.open.append(alarm)
        return [alarm]

    def clear(self, kind: Kind, subject: str, time_s: float) -> list[Alarm]:
        ended = [a for a in self.open if (a.kind, a.subject) == (kind, subject)]
        self.open = [a for a in self.open if a not in ended]
        # Sensor time and wall time can disagree, but a change never precedes the one before it.
        return [
            a.model_copy(
                update={
                    "state": "cleared",
                    "changed_s": max(time_s, a.changed_s + 0.001),
                    "message": f"No longer so: {a.message}",
                }
            )
            for a in ended
        ]

    def subjects(self, kind: Kind) -> list[str]:
        return [alarm.subject for alarm in self.open if alarm.kind == kind]
