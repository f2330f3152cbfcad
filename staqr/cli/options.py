"""Options that commands share, and reading their values."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from staqr.errors import StaqrError

if TYPE_CHECKING:
    from staqr.io.tables.folders import Parts
    from staqr.io.tables.reading import Cells

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)

_LAYOUT = ("sep", "encoding", "header", "last", "sheet")
_TYPES = ("decimal", "dayfirst", "na", "text", "numeric", "dates")
_TABLE = [
    click.option("--sep", metavar="CHAR", help="Separator of the table, or 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Its decimal mark."),
    click.option(
        "--dayfirst/--monthfirst", default=None, help="Whether 06/09/2024 is in September or June."
    ),
    click.option("--encoding", metavar="NAME", help="Its code page, such as cp1250."),
    click.option("--header", type=int, metavar="LINE", help="The line with the columns' names."),
    click.option("--last", type=int, metavar="LINE", help="The last line of data, totals and all."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or R's data frame."),
    click.option("--na", multiple=True, metavar="TEXT", help="A spelling of a missing value."),
    click.option("--text", multiple=True, metavar="COLUMN", help="Read a column as labels."),
    click.option("--numeric", multiple=True, metavar="COLUMN", help="Read a column as numbers."),
    click.option("--dates", multiple=True, metavar="COLUMN", help="Read a column as dates."),
]


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of ``read_table``."""
    for option in reversed(_TABLE):
        command = option(command)
    return command


def parts(paths: Sequence[Path], unquoted: bool = False) -> "Parts":
    """List the files of DATA. Its further words may be those of an ``unquoted`` formula."""
    from staqr.io.tables.folders import is_pattern, parts_of

    for path in paths:
        if not (path.exists() or is_pattern(path)):
            hint = " Put the formula in quotes." * (len(paths) > 1 and unquoted)
            raise click.BadParameter(f"File '{path}' does not exist.{hint}", param_hint="'DATA'")
    return parts_of(paths)


def read_cells(files: "Parts", settings: dict[str, Any], *, verbatim: bool = False) -> "Cells":
    """Read a table with the options of ``table_options``, which are taken out of ``settings``."""
    from staqr.io.tables.layout import Place
    from staqr.io.tables.reading import Cells, Reading

    layout, types = ({name: settings.pop(name) for name in names} for names in (_LAYOUT, _TYPES))
    return Cells.read(files, Reading(**types), Place(**layout), verbatim)


def refuse_table_options(settings: dict[str, Any]) -> None:
    """Remove the table options, and refuse any that is set but the encoding, which maps use."""
    for name in (*_LAYOUT, *_TYPES):
        if settings.pop(name) not in (None, ()) and name != "encoding":
            raise click.UsageError(
                f"--{name} is for a single file. Parquet files keep their types; to take numbers "
                "as labels, write C(column)."
            )


def number_or_word(text: str | None) -> Any:
    """Read a whole number, else any number, else leave the text for ``fit`` to judge."""
    for kind in (int, float):
        try:
            return kind(text or "")
        except ValueError:
            continue
    return text or None


def comma_separated(text: str) -> list[Any]:
    """Read ``0.05,0.5,0.95``."""
    return [number_or_word(part.strip()) for part in text.split(",")]


def limits(text: str | None) -> tuple[Any, Any] | None:
    """Read ``LOW,HIGH``, each a number, a column or empty."""
    if text is None:
        return None
    if text.count(",") != 1:
        raise click.UsageError("--censored takes LOW,HIGH. Leave a side empty if it is open: ,50.")
    low, high = (None if part == "None" else part for part in comma_separated(text))
    return low, high


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Read repeated ``COLUMN=VALUE``."""
    parts = [text.partition("=") for text in texts]
    if not all(all(part) for part in parts):
        raise click.UsageError(f"{option} takes a column, an equals sign and a value.")
    return {column: value for column, _, value in parts}


def values_of(texts: Sequence[str], fitted: Any) -> dict[str, Any]:
    """Read ``--at``, with the types of the ``fitted`` columns. A repeated column gives a list."""
    import pandas as pd

    truths = {"true": True, "false": False}
    readers = {"M": pd.Timestamp, "m": pd.Timedelta, "b": truths.__getitem__}
    values: dict[str, list[Any]] = {}
    for assignment in texts:
        [(name, text)] = assignments("--at", [assignment]).items()
        kind = fitted[name].dtype.kind if name in fitted else "O"
        try:
            if kind == "M" and not re.match(r"\d{4}-\d\d", text):
                raise ValueError(text)
            value = text if kind == "O" else readers.get(kind, float)(text.lower())
        except (KeyError, ValueError):
            example = {"M": "2024-09-06", "m": "'3 days'", "b": "true"}.get(kind, "2.5")
            raise StaqrError(
                f"--at: {name} takes values such as {example}, not {text!r}."
            ) from None
        values.setdefault(name, []).append(value)
    return {name: held if len(held) > 1 else held[0] for name, held in values.items()}


def check_output(path: Path | None, *inputs: Path, is_table: bool = False) -> None:
    """Refuse, before any work, a destination that cannot be written or is an input."""
    from staqr.io.tables.export import output_format
    from staqr.io.writing import require_writable

    if path is not None:
        require_writable(path)
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise StaqrError(f"{path} is an input of this command. Give --out another name.")
        if is_table:
            output_format(path)
