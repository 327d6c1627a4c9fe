"""shm init DIR"""

import argparse
import shlex
import shutil
from pathlib import Path

from shm_service import examples
from shm_service.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")


def run(args: argparse.Namespace) -> None:
    config, model, scenario = (
        args.folder / n for n in ("shm.toml", "bridge.toml", "scenario.toml")
    )
    sources = {
        config: Path(__file__).with_name("shm.toml"),
        model: examples.MODELS / "bridge.toml",
        scenario: examples.SCENARIOS / "bridge.toml",
    }
    for target in sources:
        if target.exists():
            raise InputError(f"{target} exists already; choose another folder, or move it away")
    args.folder.mkdir(parents=True, exist_ok=True)
    for target, source in sources.items():
        shutil.copyfile(source, target)
    print(
        f"Wrote {config}, with the model {model} and a scenario to try it on. Next:\n"
        f"  shm check {shlex.quote(str(config))}\n"
        f"  shm run {shlex.quote(str(config))}\n"
        "and in a second terminal:\n"
        f"  shm simulate {shlex.quote(str(scenario))} --broker mqtt://127.0.0.1:1883 --speed 100"
    )
