"""shm check CONFIG"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from shm_service.cli.options import add_json
from shm_service.cli.output import print_json
from shm_service.config import Config
from shm_service.config.connections import Address, InfluxConfig
from shm_service.config.structure import StructureConfig
from shm_service.diagnosis.damage import CannotLocateError, require_locatable
from shm_service.errors import ServiceError
from shm_service.fe.cable import Cable
from shm_service.fe.model import Model
from shm_service.ingest.broker import listener
from shm_service.ingest.client import connected
from shm_service.service.structure import read_models
from shm_service.storage.influx import InfluxDownError, InfluxWriter
from shm_service.toml_file import read_toml

_Result = tuple[str, str]  # "ok" or "note", and what was found


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    config = read_toml(args.config, Config)
    models = read_models(config.structures, args.config)
    checks: dict[str, Callable[[], _Result]] = {
        f"structure {s.id}": partial(_structure, s, models[s.id]) for s in config.structures
    }
    checks["data_dir"] = partial(_folder, config.data_dir)
    checks["mqtt"] = partial(_broker, config)
    if config.influxdb:
        checks["influxdb"] = partial(_influx, config.influxdb)
    checks["http"] = partial(_port, Address(config.http.host, config.http.port), "the dashboard")

    results = []
    for name, check in checks.items():
        try:
            status, detail = check()
        except ServiceError as error:
            status, detail = "failed", str(error)
        results.append({"check": name, "status": status, "detail": detail})
    if args.json:
        print_json({"checks": results})
    else:
        print("\n".join("{status:7}{check}: {detail}".format_map(result) for result in results))
    if failed := [result["check"] for result in results if result["status"] == "failed"]:
        raise ServiceError(f"these checks failed: {', '.join(failed)}")


def _structure(structure: StructureConfig, model: Model | None) -> _Result:
    hours = structure.window_s * structure.baseline_windows / 3600
    learning = f"the baseline takes {hours:.3g} h of data"
    if not model:
        return "ok", f"no model, so modes and trends only; {learning}"
    if isinstance(model, Cable) and not model.definition.tension_n:
        return "ok", f"a cable, whose tension is followed; {learning}"
    frequencies_hz = model.modes(5).frequencies_hz
    found = f"the model's lowest modes are {', '.join(f'{f:.4g}' for f in frequencies_hz)} Hz"
    try:
        require_locatable(model, structure.baseline_windows)
    except CannotLocateError as error:
        return "note", f"{found}; damage cannot be located, because {error}"
    if (cycles := structure.window_s * frequencies_hz[0]) < 100:
        return "note", f"{found}; a window holds only {cycles:.0f} cycles, so raise window_s"
    return "ok", f"{found}; {learning}"


def _folder(folder: Path) -> _Result:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise ServiceError(f"{existing} is no folder that can be written to")
    return "ok", str(folder)


def _broker(config: Config) -> _Result:
    if not config.mqtt.url:
        address = Address(config.mqtt.embedded_host, config.mqtt.embedded_port)
        return _port(address, "the embedded broker")
    with connected(config.mqtt.broker()):
        return "ok", f"the broker at {config.mqtt.address} accepts connections"


def _influx(config: InfluxConfig) -> _Result:
    try:
        return "ok", f"{config.url} answers, and {InfluxWriter(config).check()}"
    except InfluxDownError as error:
        raise ServiceError(f"{config.url} {error}") from None


def _port(address: Address, what: str) -> _Result:
    try:
        listener(address).close()
    except ServiceError as error:
        return "note", f"{what} {error}; that is as it should be if the service is running"
    return "ok", f"{what} can listen on {address}"
