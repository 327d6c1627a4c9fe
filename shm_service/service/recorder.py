"""One structure's monitor, joined to the store."""

import logging
import time
from dataclasses import replace

from shm_service.config.structure import StructureConfig
from shm_service.diagnosis.alarms import Alarm
from shm_service.diagnosis.analysis import Analysis
from shm_service.diagnosis.monitor import Monitor, MonitorState, Outcome
from shm_service.fe.model import Model
from shm_service.storage.store import Store

log = logging.getLogger(__name__)


class Recorder:
    """Call it from one thread. Others may read `state`, which is replaced and never changed."""

    state: MonitorState
    monitor: Monitor

    def __init__(self, config: StructureConfig, model: Model | None, store: Store) -> None:
        self.config, self.model, self._store = config, model, store
        self._restore()
        if model and self.monitor.cannot_locate:
            log.warning("%s: damage cannot be located: %s", config.id, self.monitor.cannot_locate)

    def record_silence(self, silent: dict[str, str], newest_s: dict[str, float]) -> None:
        self._save(self.monitor.note_silence(silent, newest_s, time.time()), None)

    def record(self, analysis: Analysis) -> None:
        could_locate, compared = not self.monitor.cannot_locate, self.monitor.commissioning
        try:
            outcome = self.monitor.step(analysis)
        except Exception as error:
            # One window must not stop the service, nor fail again after every restart.
            log.exception("%s: the diagnosis of a window failed", self.config.id)
            self._restore()
            self.monitor.state.block = []
            problem = f"the diagnosis failed: {error!r}"
            outcome = self.monitor.step(replace(analysis, identification=None, problem=problem))
        self._save(outcome.alarms, outcome)
        if analysis.problem:
            log.warning("%s: a window gave no modes: %s", self.config.id, analysis.problem)
        if self.monitor.commissioning and self.monitor.commissioning != compared:
            log.info("%s: %s", self.config.id, self.monitor.commissioning.message)
        if outcome.learnt and not self.state.learning:
            log.info("%s: the baseline is learnt; monitoring begins", self.config.id)
        if could_locate and self.monitor.cannot_locate:
            log.warning(
                "%s: damage cannot be located: %s", self.config.id, self.monitor.cannot_locate
            )

    def _save(self, alarms: list[Alarm], outcome: Outcome | None) -> None:
        self._store.save(self.monitor.state, alarms, outcome)
        self.state = self.monitor.state.model_copy(deep=True)
        for alarm in alarms:
            level = logging.WARNING if alarm.state == "raised" else logging.INFO
            log.log(level, "Alarm %s %s: %s", alarm.id, alarm.state, alarm.message)

    def _restore(self) -> None:
        self.state, baseline = self._store.load(self.config.id, self.config.window_s)
        state = self.state.model_copy(deep=True)
        self.monitor = Monitor(state, baseline, self.model, self.config.baseline_windows)
