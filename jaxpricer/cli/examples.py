"""The bundled examples."""

from importlib import resources
from pathlib import Path

from jaxpricer.core.errors import unknown

EXAMPLES = ("piterbarg", "equity", "inflation", "desk", "fx_book", "equity_book", "daily", "cross_asset")


def example_files(name: str) -> dict[str, Path]:
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    return {file.name: Path(str(file)) for file in (resources.files("jaxpricer") / "data" / name).iterdir()}
