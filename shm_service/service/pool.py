"""The process pool that analyses windows."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from shm_service.diagnosis.analysis import Analysis, analyse
from shm_service.signals.align import Window

log = logging.getLogger(__name__)


class AnalysisPool:
    def __init__(self, workers: int | None) -> None:
        self.workers = workers or min(8, os.cpu_count() or 1)
        self._executor = _start(self.workers)
        self._isolation = asyncio.Lock()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    async def analyse(self, window: Window, method: str = "ssi") -> Analysis:
        """A window that cannot be analysed gives a result that says so, and blocks nothing."""
        try:
            return await self._attempt(window, method)
        except BrokenProcessPool:
            cause = "its worker died twice"
        except Exception as error:
            log.exception("The analysis of a window failed")
            cause = repr(error)
        return Analysis(
            start_s=window.start_s,
            end_s=window.end_s,
            channels={},
            environment=window.environment,
            problem=f"the analysis failed: {cause}",
        )

    async def _attempt(self, window: Window, method: str) -> Analysis:
        executor = self._executor
        try:
            return await asyncio.wrap_future(executor.submit(analyse, window, method))
        except BrokenProcessPool:
            if executor is self._executor:
                log.warning("An analysis worker died; starting new ones")
                self._executor = _start(self.workers)
        # One death fails every window in the pool. Alone, only the guilty one fails again.
        async with self._isolation:
            alone = _start(1)
            try:
                return await asyncio.wrap_future(alone.submit(analyse, window, method))
            finally:
                alone.shutdown(wait=False)


def _start(workers: int) -> ProcessPoolExecutor:
    # Not fork: paho's thread may hold a lock at that instant.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, context, initializer=_become_worker)


def _become_worker() -> None:
    """Leave Ctrl-C to the service, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
