"""One structure's life: it takes analyses in order, and gives results and alarms."""

from dataclasses import dataclass

from pydantic import BaseModel

from shm_service.diagnosis.alarms import Alarm, AlarmBook
from shm_service.diagnosis.analysis import Analysis
from shm_service.diagnosis.baseline import Baseline, Observation
from shm_service.diagnosis.blind_rule import BlindRule
from shm_service.diagnosis.commissioning import Commissioning, commission
from shm_service.diagnosis.conditions import Climate
from shm_service.diagnosis.damage import Assessment, CannotLocateError, Locator, require_locatable
from shm_service.diagnosis.damage_rule import DamageRule
from shm_service.diagnosis.loads.estimate import loads_from_modes
from shm_service.diagnosis.loads.result import LoadEstimate
from shm_service.diagnosis.loads.rule import LoadRule
from shm_service.diagnosis.sensor_rule import SensorRule
from shm_service.diagnosis.tracking import Tracker
from shm_service.fe.model import Model
from shm_service.oma import Mode

_MAX_MISSING_RATIO = 0.2  # of the channels in use, for a window to count as good
_COMMISSIONING_WINDOWS = 10  # a first look, long before the baseline is complete


class MonitorState(BaseModel):
    """All that must survive a restart, but for the baseline. Its fields are a stored format."""

    book: AlarmBook
    windows: int = 0
    end_s: float | None = None
    channels: list[str] = []
    learning: bool = True
    tracker: Tracker = Tracker()
    climate: Climate = Climate()
    block: list[Observation] = []
    block_start_s: float = 0.0
    assessment: Assessment | None = None
    assessed_s: float | None = None
    damage_rule: DamageRule = DamageRule()
    load_rule: LoadRule = LoadRule()
    sensor_rule: SensorRule = SensorRule()
    blind_rule: BlindRule = BlindRule()


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    analysis: Analysis
    modes: dict[str, Mode]
    loads: list[LoadEstimate]
    learnt: Observation | None  # set if the window entered the baseline
    assessment: Assessment | None  # set if the window completed a block
    alarms: list[Alarm]  # those that changed state


def observe(
    tracker: Tracker, model: Model | None, analysis: Analysis, climate: Climate | None = None
) -> tuple[dict[str, Mode], list[LoadEstimate], Observation | None]:
    """Name a window's modes and fit its loads. Only a good window gives an observation."""
    channels = list(analysis.channels)
    modes = tracker.name(analysis.identification, channels) if analysis.identification else {}
    loads = []
    if model and model.unknown_loads:
        loads = loads_from_modes(model, list(modes.values()), channels).loads
    in_use = [c.missing_ratio for c in analysis.channels.values() if not c.fault]
    good = modes and sum(in_use) <= _MAX_MISSING_RATIO * len(in_use)
    rms = [c.rms for c in analysis.channels.values() if c.rms and not c.fault]
    conditions = (climate or Climate()).conditions(analysis.environment, analysis.end_s, rms)
    seen = Observation.of(modes, channels, loads, analysis.end_s, conditions)
    return modes, loads, seen if good else None


class Monitor:
    def __init__(
        self, state: MonitorState, baseline: Baseline, model: Model | None, baseline_windows: int
    ) -> None:
        self.state, self.baseline, self.model = state, baseline, model
        self._baseline_windows = baseline_windows
        self._locator: Locator | None = None
        self.cannot_locate: str | None = None if model else "it has no model"
        try:
            if model:
                count = baseline_windows if state.learning else len(baseline)
                require_locatable(model, count)
        except CannotLocateError as error:
            self.cannot_locate = str(error)
        self.commissioning: Commissioning | None = None
        if not state.learning or len(baseline) >= _COMMISSIONING_WINDOWS:
            self._commission()

    def step(self, analysis: Analysis) -> Outcome:
        state, book = self.state, self.state.book
        start_s, end_s = analysis.start_s, analysis.end_s
        modes, loads, observation = observe(state.tracker, self.model, analysis, state.climate)
        faults = {name: c.fault for name, c in analysis.channels.items() if c.fault}
        alarms = []
        # A stream that starts or stops within a window is no fault of any one sensor.
        is_starting = not state.windows and "mostly missing" in faults.values()
        if not is_starting and any(c.missing_ratio < 0.4 for c in analysis.channels.values()):
            alarms += state.sensor_rule.on_window(
                faults, list(analysis.channels), start_s, end_s, book
            )
        state.windows, state.end_s, state.channels = (
            state.windows + 1,
            end_s,
            list(analysis.channels),
        )
        if self.model:
            healthy = None if state.learning else self.baseline
            alarms += state.load_rule.apply(loads, self.model, healthy, end_s, book)

        learnt = assessment = None
        if observation and state.learning:
            self.baseline.add(learnt := observation)
            state.learning = len(self.baseline) < self._baseline_windows
            if not state.learning or len(self.baseline) == _COMMISSIONING_WINDOWS:
                self._commission()
        elif observation and (locator := self._ready_locator()):
            if not state.block:
                state.block_start_s = start_s
            state.block.append(observation)
            if len(state.block) >= locator.block_windows:
                assessment = locator.assess(state.block, end_s - start_s)
                state.block, state.assessment, state.assessed_s = [], assessment, end_s
                alarms += state.damage_rule.apply(
                    assessment, locator.frame, state.block_start_s, end_s, book
                )
        alarms += self._watch_blindness(analysis, bool(observation), assessment)
        return Outcome(
            analysis=analysis,
            modes=modes,
            loads=loads,
            learnt=learnt,
            assessment=assessment,
            alarms=alarms,
        )

    def note_silence(
        self, silent: dict[str, str], newest_s: dict[str, float], time_s: float
    ) -> list[Alarm]:
        return self.state.sensor_rule.on_silence(silent, newest_s, time_s, self.state.book)

    def _watch_blindness(
        self, analysis: Analysis, is_good: bool, assessment: Assessment | None
    ) -> list[Alarm]:
        state, latest = self.state, self.state.assessment
        is_gapped = not is_good and analysis.missing_ratio > _MAX_MISSING_RATIO
        if is_gapped:
            why = f"{analysis.missing_ratio:.0%} of its samples are missing; check the link"
        elif not is_good:
            why = analysis.problem or "no mode shows; check that the sensors are still attached"
        elif latest and latest.verdict == "cannot tell":
            why = "too few of its baseline's modes show; check that the sensors are still attached"
            if not assessment:  # counted until the block under way has had its say
                state.blind_rule.windows += 1
                return []
        else:
            return state.blind_rule.see(analysis.end_s, state.book)
        raised = state.blind_rule.miss(why, is_gapped, analysis.start_s, analysis.end_s, state.book)
        if raised and latest:  # an old "healthy" must not stand as the latest word
            message = f"Cannot tell, because {why}."
            state.assessment = Assessment(
                verdict="cannot tell", message=message, provisional=latest.provisional
            )
            state.assessed_s = analysis.end_s
        return raised

    def _commission(self) -> None:
        if self.model:
            self.commissioning = commission(self.model, self.baseline)

    def _ready_locator(self) -> Locator | None:
        if self.model and not self._locator and not self.cannot_locate:
            try:
                self._locator = Locator(self.model, self.baseline)
            except CannotLocateError as error:
                self.cannot_locate = str(error)
        return self._locator
