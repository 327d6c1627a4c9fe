"""When the state of the sensors becomes alarms."""

from collections.abc import Sequence

from pydantic import BaseModel

from shm_service.diagnosis.alarms import (
    BLIND,
    GAIN,
    Alarm,
    AlarmBook,
    Finding,
)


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
            if subject not in wanted and not subject.startswith((GAIN, BLIND)):
                changed += book.clear("sensor", subject, time_s)
        for subject, message in wanted.items():
            finding = Finding(kind="sensor", subject=subject, severity="warning", message=message)
            changed += book.raise_(finding, time_s)
        return changed
