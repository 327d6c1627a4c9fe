"""The sliding spectrum of one structure's latest `window_s`, fed packet by packet."""

import math
from collections.abc import Sequence

import numpy as np

from shm_service.ingest.windowing import Windower
from shm_service.signals.align import REACH, align, grid_origin_s
from shm_service.signals.packet import Packet
from shm_service.signals.welch import SlidingWelch

_MAX_CHANNELS = 32  # the matrix grows with their square


class LiveSpectrum:
    """Starts afresh when the channels or the slowest rate change."""

    def __init__(self, window_s: float, allowance_s: float) -> None:
        self._window_s, self._allowance_s = window_s, allowance_s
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
            segment = 2 ** min(11, max(5, round(math.log2(self._window_s * fs_hz / 16))))
            segments = max(1, int(2 * self._window_s * fs_hz / segment) - 1)
            self.welch = SlidingWelch(len(shown), fs_hz, segment, segments)
            hop_s = self.welch.hop / fs_hz
            self._hops = Windower(shown, hop_s, self._allowance_s, margin_s=(REACH + 1) / fs_hz)
            self.channels, self.end_s = shown, None
        if self._hops:
            self._hops.add(packet, received_s)
        self.advance(received_s)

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
