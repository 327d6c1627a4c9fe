"""Detecting a change of the frequencies with no model: a control chart on levels and steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import BaseModel
from scipy.special import chdtri

from shm_service.arrays import Floats
from shm_service.diagnosis.alarms import PERSISTENCE, Alarm, AlarmBook, Finding
from shm_service.diagnosis.baseline import Baseline, Observation
from shm_service.diagnosis.conditions import TEMPERATURE, columns
from shm_service.diagnosis.norm import BEFORE, MIN_WINDOWS, RECENT, Norm, medians
from shm_service.diagnosis.weather import frost, usable
from shm_service.text import iso_time

SUBJECT = "frequencies"
_TAIL = 1e-5  # the chance that one healthy level, or step, passes its limit
_CLEARS_AT = 0.4  # of the shift that raised the alarm
_CRITICAL_DROP = 0.05
_LEAST_DROP = 2.5  # standard deviations of one mode, where there is no thermometer


class _Event(BaseModel):
    """The change that an open alarm is about."""

    is_step: bool
    since_s: float
    shift: dict[str, float]
    calm: int = 0  # windows in a row in which it was gone


class ChartState(BaseModel):
    """It is stored with the structure."""

    recent: list[Observation] = []
    before: list[Observation] = []  # held still while the chart is over its limit
    streak: int = 0
    event: _Event | None = None
    waiting: list[Observation] = []  # of new weather, until it is clear that they were healthy


@dataclass(frozen=True, slots=True, kw_only=True)
class ChartPoint:
    """Statistics are given as multiples of their limits."""

    method: Literal["temperature", "output-only"]
    drift: float | None = None
    step: float | None = None
    unseen_weather: str | None = None
    compensated_hz: dict[str, float] = field(default_factory=dict)

    @property
    def value(self) -> float | None:
        return max((v for v in (self.drift, self.step) if v is not None), default=None)


@dataclass(frozen=True, slots=True, eq=False)
class _Test:
    """One statistic, over the modes that have it."""

    modes: list[str]
    shift: Floats
    covariance: Floats
    value: float

    def share_of(self, shift: dict[str, float]) -> tuple[float, float]:
        """Return how much of an earlier shift is in this one, and the doubt of that."""
        earlier = np.array([shift.get(name, 0.0) for name in self.modes])
        weights = np.linalg.solve(self.covariance, earlier)
        size = max(float(weights @ earlier), 1e-12)
        return float(weights @ self.shift) / size, size**-0.5


class Chart:
    """Judges windows against a baseline, which may grow."""

    def __init__(
        self,
        baseline: Baseline,
        *,
        provisional: bool = False,
        when: Callable[[float], str] = iso_time,
    ) -> None:
        self._baseline, self._provisional, self._when = baseline, provisional, when
        self._norm = lru_cache(maxsize=2)(lambda _size, names: Norm(baseline, names))

    def norm(self, windows: Sequence[Observation]) -> Norm | None:
        """Return the norm for the conditions that these windows have."""
        if len(self._baseline) < MIN_WINDOWS:
            return None
        names = usable(columns([window.conditions for window in windows]))
        norm = self._norm(len(self._baseline), names)
        return norm if norm.modes else None

    def step(
        self, state: ChartState, window: Observation, book: AlarmBook | None
    ) -> tuple[ChartPoint | None, list[Alarm]]:
        """Take the next window. With no book it only compensates."""
        if not state.recent and not state.before:
            state.before = self._baseline.latest(BEFORE)
        state.recent.append(window.model_copy(update={"shapes": {}, "loads_n": {}}))
        if len(state.recent) > RECENT:
            oldest = state.recent.pop(0)
            if not state.streak and not state.event:
                state.before = [*state.before, oldest][-BEFORE:]
        if not (norm := self.norm(state.recent)):
            return None, []
        rows = [*state.before, *state.recent]
        conditions = columns([row.conditions for row in rows])
        design = norm.law.design(conditions, len(rows))
        logs = np.log([[row.frequencies_hz.get(m, np.nan) for m in norm.modes] for row in rows])
        residuals = norm.residuals(logs, design)
        cold = frost(conditions, len(rows))
        drift, step = _tests(norm, residuals, design, cold, len(state.before))
        stiffened = bool(np.mean(medians(residuals[-RECENT:])[0] > 2 * norm.ceiling + 0.005) > 0.5)
        unseen = norm.law.unseen(window.conditions)
        if stiffened:
            unseen = "the frequencies are higher than usual, as in frost, which can hide a drop"
        compensated = zip(norm.modes, norm.compensated_hz(residuals[-1]).tolist(), strict=True)
        point = ChartPoint(
            method="temperature" if norm.law.has_thermometer else "output-only",
            drift=drift.value if drift and book else None,
            step=step.value if step and book else None,
            unseen_weather=unseen,
            compensated_hz={name: value for name, value in compensated if value == value},
        )
        if not book or point.value is None:
            return point, []
        state.streak = state.streak + 1 if point.value > 1 else 0

        if state.event and not stiffened:
            test = step if state.event.is_step else drift
            share, doubt = test.share_of(state.event.shift) if test else (1.0, 1.0)
            is_gone = point.value < 1 and share < _CLEARS_AT and doubt < _CLEARS_AT
            state.event.calm = state.event.calm + 1 if is_gone else 0
            if state.event.calm >= RECENT:
                state.event = None
                return point, book.clear("change", SUBJECT, window.end_s)
        if state.streak < PERSISTENCE:
            return point, []
        if not state.event:
            test = step if step and step.value > 0.8 else drift
            assert test
            since_s = _onset_s(test, norm.modes, residuals, rows) if test is step else rows[0].end_s
            state.event = _Event(is_step=test is step, since_s=since_s, shift={})
        elif not (test := step if state.event.is_step else drift):
            return point, []
        # A median is half way through a step when it first shows it, so the figures are revised.
        grown = not state.event.shift or test.share_of(state.event.shift)[0] > 1.5
        is_known = book.find("change", SUBJECT)
        if is_known and not grown and state.streak != PERSISTENCE + RECENT:
            return point, []
        state.event.shift = dict(zip(test.modes, test.shift.tolist(), strict=True))
        finding = self._finding(state.event, test, norm, point, window)
        return point, book.update(finding, window.end_s)

    def detectable_drops(self, windows: Sequence[Observation]) -> dict[str, float]:
        """Return the sudden drop of each mode alone that mild weather shows nine times in ten."""
        if not (norm := self.norm(windows)):
            return {}
        covariance = norm.mild.step + np.diag(norm.mild.white * (1 / RECENT + 1 / BEFORE))
        limit = np.sqrt(chdtri(len(norm.modes), _TAIL))
        drops = (limit + 1.28) / np.sqrt(np.diag(np.linalg.inv(covariance)))
        return dict(zip(norm.modes, (-np.expm1(-drops)).tolist(), strict=True))

    def _finding(
        self, event: _Event, test: _Test, norm: Norm, point: ChartPoint, window: Observation
    ) -> Finding:
        sd = np.sqrt(np.diag(test.covariance))
        order = np.argsort(-np.abs(test.shift) / sd)
        moved = [i for i in order[:4] if i == order[0] or abs(test.shift[i]) > 2 * sd[i]]
        usual_hz = dict(zip(norm.modes, np.exp(norm.usual), strict=True))
        changes = ", ".join(
            f"{test.modes[i]} ({usual_hz[test.modes[i]]:.4g} Hz) has "
            f"{'fallen' if test.shift[i] < 0 else 'risen'} by {abs(np.expm1(test.shift[i])):.1%} "
            f"(± {2 * sd[i]:.1%})"
            for i in moved
        )
        is_uniform = len(sd) > 1 and np.ptp(test.shift) < 0.2 * np.abs(test.shift).max()
        steady = len(test.modes) - len(moved)
        when = "suddenly, at about" if event.is_step else "gradually, and began before"
        message = (
            f"The frequencies have changed: {changes}"
            + (f"; the other {steady} moved less" if steady > 1 else "")
            + f". It came {when} {self._when(event.since_s)}. The chart is at {test.value:.1f} "
            "times a limit that chance alone passes less than once in 100,000 windows. "
            + _other_causes(test.shift[order[0]] < 0, is_uniform, point, window)
            + " Frequencies alone cannot say where it is."
            + (" Provisional, as the baseline is short." if self._provisional else "")
        )
        is_critical = np.min(np.expm1(test.shift + 2 * sd)) <= -_CRITICAL_DROP
        return Finding(
            kind="change",
            subject=SUBJECT,
            severity="critical" if is_critical else "warning",
            message=message,
            since_s=event.since_s,
        )


def _tests(
    norm: Norm, residuals: Floats, design: Floats, cold: Floats, split: int
) -> tuple[_Test | None, _Test | None]:
    """Test the level of the windows from `split` on, and its step from those before."""
    now, counts = medians(residuals[split:])
    before, counts_before = medians(residuals[:split])
    now, before = np.minimum(now, norm.ceiling), np.minimum(before, norm.ceiling)
    whole = np.isfinite(design[:, 0])
    weather_now, weather_before = (
        part.sum(axis=0) / max(len(part), 1)
        for part in (design[split:][whole[split:]], design[:split][whole[:split]])
    )

    def test(shift: Floats, slow: Floats, white: Floats, weather: Floats) -> _Test | None:
        if not (seen := np.isfinite(shift)).any():
            return None
        doubt = norm.law.doubt(weather)
        covariance = slow + np.diag(white + doubt**2) + 0.5 * doubt[:, None] * doubt
        shift, covariance = shift[seen], covariance[seen][:, seen]
        value = np.sqrt(shift @ np.linalg.solve(covariance, shift) / chdtri(len(shift), _TAIL))
        if not norm.law.has_thermometer:  # a rise cannot be told from frost
            value = min(value, max(0, np.max(-shift / np.sqrt(np.diag(covariance)))) / _LEAST_DROP)
        modes = [name for name, has in zip(norm.modes, seen, strict=True) if has]
        return _Test(modes, shift, covariance, float(value))

    # A few cold windows hardly move a median.
    cold_now, cold_before = (
        float(np.sort(part)[3 * len(part) // 4]) if len(part) else 0.0
        for part in (cold[split:], cold[:split])
    )
    level, step = norm.scatter(cold_now), norm.scatter(max(cold_now, cold_before))
    share, share_before = (1 / np.maximum(c, 1) for c in (counts, counts_before))
    return (
        test(now, level.level, level.white * share, weather_now),
        test(
            now - before,
            step.step,
            step.white * (share + share_before),
            weather_now - weather_before,
        ),
    )


def _onset_s(test: _Test, modes: list[str], residuals: Floats, rows: list[Observation]) -> float:
    """Return the end of the first window after the likeliest time of a step."""
    values = residuals[:, [modes.index(name) for name in test.modes]]
    values = np.nan_to_num(values - medians(values[:-RECENT], 1)[0])
    weights = np.linalg.solve(test.covariance, test.shift)
    votes = np.clip(values @ weights / (weights @ test.shift), -0.5, 1.5) - 0.5
    return rows[int(np.argmax(np.cumsum(votes[::-1])[::-1]))].end_s


def _other_causes(
    has_fallen: bool, is_uniform: bool, point: ChartPoint, window: Observation
) -> str:
    causes = (
        "Lost stiffness does this, and so does added mass, a softer support or a lost tension."
        if has_fallen
        else "A seized bearing or joint does this, and so does a repair or mass taken off."
    )
    if is_uniform:
        causes += " All have moved alike, as they do when a logger's rate is off."
    if point.method == "output-only":
        return f"{causes} With no thermometer, so can a thaw or unusual heat."
    now_c = window.conditions.get(TEMPERATURE)
    weather = f"The weather{f' ({now_c:.0f} °C)' if now_c is not None else ''} is allowed for"
    if point.unseen_weather:
        return f"{causes} {weather}, with wider limits, as {point.unseen_weather}."
    return f"{causes} {weather}, if the thermometer is right."
