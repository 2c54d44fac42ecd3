"""What commands show: tables on standard output, and progress and messages on standard error."""

import contextlib
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import typer

from jaxpricer.errors import InputError, PricingError

if TYPE_CHECKING:
    import polars as pl

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MOST_ROWS = 1000


def plain(text: object) -> str:
    """Users' text, with nothing that a terminal would obey."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def say(message: object) -> None:
    print(plain(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def exit_codes() -> Iterator[None]:
    """One message and no traceback: 2 for unusable input, and 1 for prices that fail."""
    try:
        yield
    except (InputError, PricingError) as error:
        say(f"error: {error}")
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[..., None]]:
    """Yields `tell(text, done=None, total=None)`. Away from a terminal it writes a line every few seconds."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def write(text: str, done: float | None = None, total: float | None = None) -> None:
            nonlocal last
            if time.monotonic() - last > 5:
                last = time.monotonic()
                say(f"{description}: {text}")

        yield write
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(description, total=None)
        yield lambda text, done=None, total=None: display.update(
            task, description=plain(text), completed=done, total=total
        )


def show(frame: "pl.DataFrame") -> None:
    """A table on a terminal, and CSV in a pipe. No number is cut short to fit the screen."""
    if not sys.stdout.isatty():
        from jaxpricer.files.writer import to_csv

        sys.stdout.buffer.write(to_csv(frame).encode())
        sys.stdout.flush()
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    frame = frame.drop("reason") if "reason" in frame.columns and frame["reason"].is_null().all() else frame
    console, shown = Console(), frame.head(_MOST_ROWS)
    columns = [
        [
            plain(column.name),
            *(
                ""
                if v is None
                else format(v, ".2g" if column.name == "error" else ".8g")
                if isinstance(v, float)
                else plain(v)
                for v in column
            ),
        ]
        for column in shown
    ]
    # Columns that do not fit go on in further tables, under the same row numbers.
    pages: list[list[list[str]]] = [[]]
    for cells in columns:
        if pages[-1] and sum(max(map(len, other)) + 3 for other in [*pages[-1], cells]) > console.width - 8:
            pages.append([])
        pages[-1].append(cells)
    for page in pages:
        page = [["row", *map(str, range(1, len(shown) + 1))]] * (len(pages) > 1) + page
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for cells in page:
            table.add_column(Text(cells[0]), justify="right", overflow="fold")
        for row in zip(*(cells[1:] for cells in page), strict=True):
            table.add_row(*map(Text, row))
        console.print(table)
        console.line(len(pages) > 1)
    if len(frame) > _MOST_ROWS:
        say(f"The first {_MOST_ROWS} of {len(frame)} rows are shown; -o FILE writes them all.")
