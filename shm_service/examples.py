"""Where the example models and scenarios are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_IN_WHEEL = _PACKAGE / "example_files"

if _IN_WHEEL.is_dir():
    MODELS, SCENARIOS = _IN_WHEEL / "models", _IN_WHEEL / "scenarios"
else:
    MODELS, SCENARIOS = _PACKAGE.parent / "models", _PACKAGE.parent / "simulators" / "scenarios"


def model(name: str) -> Path:
    return _file_or_example(name, MODELS)


def scenario(name: str) -> Path:
    return _file_or_example(name, SCENARIOS)


def names(folder: Path) -> str:
    return ", ".join(sorted(path.stem for path in folder.glob("*.toml")))


def _file_or_example(name: str, folder: Path) -> Path:
    """A bare word such as "bridge" names an example, unless there is a file of that name."""
    example = folder / f"{name}.toml"
    is_example = name.isalpha() and not Path(name).is_file() and example.is_file()
    return example if is_example else Path(name)
