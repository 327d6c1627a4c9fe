"""The service's life: it opens everything, owns every task, and closes it all again."""

import asyncio
import contextlib
import json
import logging
import signal
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import uvicorn

from shm_service.config import Config
from shm_service.config.connections import Address
from shm_service.diagnosis.analysis import Analysis
from shm_service.diagnosis.orders import Order
from shm_service.diagnosis.vibration import Report
from shm_service.errors import ServiceError
from shm_service.fe.model import Model
from shm_service.ingest.archive import Archive
from shm_service.ingest.broker import embedded_broker, listener
from shm_service.ingest.mqtt import MqttLink
from shm_service.service.feeder import Feeder
from shm_service.service.intake import TOPICS, Intake
from shm_service.service.metrics import Metrics
from shm_service.service.pool import AnalysisPool
from shm_service.service.structure import Structure
from shm_service.signals.align import Window
from shm_service.storage import orders
from shm_service.storage.database import lock_folder
from shm_service.storage.influx import InfluxWriter
from shm_service.storage.outbox import POLL_S, InfluxSender, send_alarms
from shm_service.storage.store import Store
from shm_service.web.app import create_app
from shm_service.web.views import Views

log = logging.getLogger(__name__)

_FLUSH_S = 3


class _WebServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals are the service's


def serve(
    config: Config,
    models: Mapping[str, Model | None],
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Run until SIGINT or SIGTERM. `on_ready` gets the dashboard's URL once subscribed."""

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        with ExitStack() as resources:
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
                resources.callback(signal.signal, number, before)
            await Service(config, models, resources).run(stop, on_ready)

    try:
        asyncio.run(main())
    except* sqlite3.Error as errors:
        raise ServiceError(
            f"cannot use the data in {config.data_dir}: {errors.exceptions[0]}. Messages that are "
            "not stored have not been acknowledged, so the broker keeps them"
        ) from None


class Service:
    def __init__(
        self, config: Config, models: Mapping[str, Model | None], resources: ExitStack
    ) -> None:
        own, folder, influx = resources.enter_context, config.data_dir, config.influxdb
        writer = InfluxWriter(influx) if influx else None
        own(closing(lock_folder(folder)))
        try:
            self._socket = own(listener(Address(config.http.host, config.http.port)))
        except ServiceError as error:
            raise ServiceError(f"the dashboard {error}; choose another port") from None
        self._config, self._metrics = config, Metrics()
        self._store = own(closing(Store(folder / "store.sqlite", feeds_influxdb=bool(influx))))
        self._archive = own(closing(Archive(folder / "archive.sqlite")))
        self._structures = {
            s.id: Structure(s, models[s.id], self._store) for s in config.structures
        }
        self._influx = InfluxSender(self._store, writer, influx.url) if writer and influx else None

        if not config.mqtt.url:
            own(embedded_broker(config.mqtt))
            log.info("The embedded broker listens at mqtt://%s", config.mqtt.address)
        self._pool = own(closing(AnalysisPool(config.workers)))
        self._recorder = own(ThreadPoolExecutor(1, "recorder"))
        self._feeder = own(closing(Feeder(self._archive, self._structures, self._metrics)))
        client_id = config.mqtt.client_id or self._store.client_id()
        link = MqttLink(config.mqtt.address, client_id, TOPICS, self._metrics.note_drop)
        self._link = own(closing(link))
        self._intake = Intake(link, self._archive, self._structures, self._metrics)
        self._analyses: asyncio.Queue[tuple[Structure, asyncio.Task[Analysis]]]
        self._analyses = asyncio.Queue(2 * self._pool.workers)
        self._tasks = asyncio.TaskGroup()

    async def run(self, stop: asyncio.Event, on_ready: Callable[[str], None] | None) -> None:
        views = Views(self._structures, self._store, self._archive, self._link, self._influx)
        app = create_app(views, self._feeder, self._metrics)
        web = _WebServer(
            uvicorn.Config(app, log_config=None, log_level="warning", timeout_graceful_shutdown=2)
        )
        url = f"http://{Address(self._config.http.host, self._socket.getsockname()[1])}/"
        log.info("The dashboard is at %s", url)
        async with self._tasks as tasks:
            tasks.create_task(web.serve([self._socket]))
            inward = [
                tasks.create_task(self._intake.run()),
                tasks.create_task(self._feeder.run(self._intake.archived, self._submit)),
                tasks.create_task(self._watch_silence()),
                tasks.create_task(self._take_orders()),
                tasks.create_task(self._trim_archive()),
                tasks.create_task(self._announce(url, on_ready)),
            ]
            outward = [
                tasks.create_task(self._record()),
                tasks.create_task(send_alarms(self._store, self._link.publish)),
                *([tasks.create_task(self._influx.run())] if self._influx else []),
            ]
            await stop.wait()
            log.info("Stopping")
            web.should_exit = True
            for task in inward:
                task.cancel()
            await self._flush()
            for task in outward:
                task.cancel()

    async def _submit(self, structure: Structure, window: Window | Report) -> None:
        if isinstance(window, Report):  # it does not wait behind the analyses
            work = self._recorder.submit(structure.recorder.record_vibration, window)
            return await asyncio.wrap_future(work)
        analysis = self._tasks.create_task(self._pool.analyse(window, structure.config.method))
        await self._analyses.put((structure, analysis))

    async def _record(self) -> None:
        """Take analyses in the order in which their windows closed, however they finish."""
        while True:
            structure, analysis = await self._analyses.get()
            await asyncio.wrap_future(
                self._recorder.submit(structure.recorder.record, await analysis)
            )
            self._metrics.windows.labels(structure.config.id).inc()
            self._analyses.task_done()

    async def obey(self, structure: Structure, order: Order) -> str:
        """Carry out an order on the recorder's thread. A refusal is an InputError."""
        return await asyncio.wrap_future(self._recorder.submit(structure.recorder.obey, order))

    async def _take_orders(self) -> None:
        while True:
            await asyncio.wrap_future(self._recorder.submit(self._answer_orders))
            await asyncio.sleep(0.5)

    def _answer_orders(self) -> None:
        with self._store.transaction() as db:
            waiting = orders.waiting(db)
        for key, name, order in waiting:
            if name in self._structures:
                self._structures[name].recorder.answer(key, order)
        for structure in self._structures.values():
            structure.recorder.end_maintenance()

    async def _watch_silence(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            for structure in self._structures.values():
                since_s = self._link.subscribed_s
                if since_s is None or not self._intake.has_room.is_set():
                    break
                silent, newest_s = structure.silence(since_s)
                if silent.keys() != structure.state.sensor_rule.silent.keys():
                    work = self._recorder.submit(
                        structure.recorder.record_silence, silent, newest_s
                    )
                    await asyncio.wrap_future(work)

    async def _trim_archive(self) -> None:
        limits = self._config.archive
        while True:
            before_s, max_bytes = time.time() - limits.keep_days * 86_400, limits.max_gb * 1e9
            await asyncio.to_thread(
                self._archive.trim, before_s, 0.9 * max_bytes, self._feeder.last_id
            )
            if await asyncio.to_thread(self._archive.used_bytes) > max_bytes:
                self._intake.has_room.clear()
                self._metrics.warn("full", "The archive is full of unanalysed data; intake pauses")
            else:
                self._intake.has_room.set()
            await asyncio.sleep(1)

    async def _announce(self, url: str, on_ready: Callable[[str], None] | None) -> None:
        """Keep each structure's retained status current, for `shm replay` and `shm simulate`."""
        said: dict[str, tuple[str, float | None]] = {}
        while True:
            statuses = await self._feeder.call(self._statuses)
            for name, status in statuses.items():
                if said.get(name) != (status, self._link.subscribed_s):
                    await self._link.publish(f"shm/{name}/status", status, retain=True)
                    said[name] = status, self._link.subscribed_s
            if on_ready:
                on_ready(url)
                on_ready = None
            await asyncio.sleep(0.25)

    def _statuses(self) -> dict[str, str]:
        return {
            name: json.dumps({"window_s": s.config.window_s, "free_from": s.windower.free_from_s})
            for name, s in self._structures.items()
        }

    async def _flush(self) -> None:
        """Finish what is under way, for a moment. The next start takes up the rest."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_S):
                await self._analyses.join()
                while (self._link.subscribed_s and self._store.waiting("mqtt")) or (
                    self._influx and not self._influx.problem and self._store.waiting("influxdb")
                ):
                    await asyncio.sleep(POLL_S)
