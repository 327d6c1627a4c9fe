"""The memory of the service as it follows one structure through a simulated month.

python benchmarks/month.py [--days 30]   (Linux, with Mosquitto)

The bridge of year.toml, in wind and with no faults, has twelve channels at 100 Hz and is judged
against its model. As in real time, a window is sent once the one before has its result.
"""

import argparse
import sys
import tempfile
import tomllib
from pathlib import Path

import psutil

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from builders import START_S
from servers import ROOT, Mosquitto, Service, until
from shm_service.config.connections import Address
from shm_service.ingest.client import connected
from shm_simulators.publisher import Publisher
from shm_simulators.scenario import Scenario
from shm_simulators.simulation import Simulation


def simulation(days):
    given = tomllib.loads((ROOT / "simulators/scenarios/year.toml").read_text())
    given["sensors"]["at_m"] |= {"x1": 9, "x2": 35, "x3": 69}
    given["sensors"]["devices"] = 1
    del given["traffic"]  # which would take longer to simulate than the month does to analyse
    return Simulation(
        Scenario.model_validate(given | {"duration_s": days * 86_400, "faults": []}), 1
    )


def measure(days, folder):
    bridge, day, peak_mb = simulation(days), 0, 0
    structure = {"id": "s", "model": ROOT / "models/bridge.toml", "channels": bridge.channels}
    service = Service(folder)
    with Mosquitto(folder / "broker") as broker:
        service.configure(structure, broker=broker, more="[archive]\nmax_gb = 0.5")
        with service, connected(Address("127.0.0.1", broker.port)) as client:
            publisher = Publisher(client, "s", 0, binary=True)
            main, done = psutil.Process(service.process.pid), 0
            print("day  service MB  workers MB  service CPU s  workers CPU s  store MB")
            for step in bridge.steps():
                publisher.send_step(bridge, step, START_S)
                if (due := int(step.time_s // 600)) > done:
                    done = due
                    until(lambda due=due: service.get("structures")[0]["windows"] >= due)
                    own, *others = (p.memory_info().rss / 1e6 for p in (main, *main.children()))
                    peak_mb = max(peak_mb, own + sum(others))
                if done // 144 > day:
                    day = done // 144
                    own_s, *others_s = (sum(p.cpu_times()[:2]) for p in (main, *main.children()))
                    stored = (folder / "data/store.sqlite").stat().st_size / 1e6
                    row = f"{own:10.0f}  {sum(others):10.0f}  {own_s:13.0f}  {sum(others_s):13.0f}"
                    print(f"{day:3}  {row}  {stored:8.1f}", flush=True)
            print(f"peak of all processes together: {peak_mb:.0f} MB")
            print("alarms:", [alarm["message"] for alarm in service.get("alarms")])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    with tempfile.TemporaryDirectory() as name:
        measure(parser.parse_args().days + 0.02, Path(name))
