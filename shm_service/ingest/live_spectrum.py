"""The sliding spectrum of one structure's latest `window_s`, fed packet by packet."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_service.ingest.windowing import Windower
from shm_service.signals.align import REACH, Window, align, grid_origin_s
from shm_service.signals.packet import Packet
from shm_service.signals.welch import SlidingWelch, WelchMatrix, default_segment

_MAX_CHANNELS = 32  # the matrix grows with their square


class LiveSpectrum:
    """Starts afresh when the channels or the slowest rate change.

    With `for_analysis`, it also keeps the matrix as it stands at the end of each window.
    """

    def __init__(self, window_s: float, allowance_s: float, *, for_analysis: bool = False) -> None:
        self._window_s, self._allowance_s, self._for_analysis = window_s, allowance_s, for_analysis
        self._kept: dict[int, WelchMatrix] = {}
        self._rates_hz: dict[str, float] = {}
        self._hops: Windower | None = None
        self.welch: SlidingWelch | None = None
        self.channels: list[str] = []
        self.end_s: float | None = None

    def add(self, packet: Packet, channels: Sequence[str], received_s: float) -> None:
        shown = list(channels[:_MAX_CHANNELS])
        self._rates_hz |= {name: packet.fs_hz for name in packet.channels if name in shown}
        if not self._rates_hz:
            return
        fs_hz = min(self._rates_hz.values())
        if not self.welch or shown != self.channels or abs(fs_hz / self.welch.fs_hz - 1) > 0.01:
            samples = round(self._window_s * fs_hz)
            segment = default_segment(samples, 8192 if self._for_analysis else 2048)
            # As many as lie inside a window, wherever the hops fall.
            segments = max(1, 2 * (samples - REACH - 1) // segment - 2)
            self.welch = SlidingWelch(len(shown), fs_hz, segment, segments)
            hop_s = self.welch.hop / fs_hz
            self._hops = Windower(shown, hop_s, self._allowance_s, margin_s=(REACH + 1) / fs_hz)
            self.channels, self.end_s, self._kept = shown, None, {}
        if self._hops:
            self._hops.add(packet, received_s)

    def advance(self, now_s: float) -> None:
        if not self._hops or not self.welch:
            return
        hop, fs_hz = self.welch.hop, self.welch.fs_hz
        for window in self._hops.closed(now_s):
            if self.end_s is not None:
                skipped = round(min(window.start_s - self.end_s, self._window_s) * fs_hz / hop)
                self.welch.push(np.full((skipped * hop, len(self.channels)), np.nan, np.float32))
            origin_s = grid_origin_s(window.packets, fs_hz, window.start_s)
            self.welch.push(align(window.packets, self.channels, origin_s, fs_hz, hop))
            self.end_s = window.end_s
            # The last hop that is sure to have closed by the time its window does.
            this, following = (
                math.ceil((window.end_s + (REACH + 1 + ahead) / fs_hz) / self._window_s)
                for ahead in (0, hop)
            )
            if self._for_analysis and following > this:
                self._kept[this] = self.welch.snapshot()

    def attach(self, window: Window) -> Window:
        """Give a closed window its matrix. If it has none that fits, the analysis sums its own."""
        index = round(window.end_s / self._window_s)
        welch = self._kept.get(index)
        self._kept = {key: kept for key, kept in self._kept.items() if key > index}
        if welch and tuple(self.channels) == window.channels and welch.fs_hz == window.fs_hz:
            return replace(window, welch=welch)
        return window
