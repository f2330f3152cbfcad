"""The command line. Results go to stdout; progress, warnings and errors to stderr."""

import functools
import io
import re
import sys
import warnings
from collections.abc import Sequence

_OPTIONS = (
    "sep|decimal|encoding|header|last|sheet|na|text|numeric|dates|layer"
    "|missing|scale|method|weighting|draws|thin|cholesky"
)
_IN_PYTHON = {
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"Add draws with fit\.extend\(draws\)": "Raise --draws or --thin",
    r"pass maps=\{'(.*?)': \.\.\.\}": r"pass --map \1=FILE",
    r"staqr\.read_map\(path, column\)": "--map-column COLUMN=NAME",
    r"staqr\.read_map\(\.\.\., tolerance=\.\.\.\)": "--tolerance",
    r"terms=\[staqr\.terms\.Linear\(prior_covariance=(\d+)\)\]": r"--prior-variance \1",
    rf"\b({_OPTIONS})=(?=['\d])": r"--\1 ",
    rf"\b({_OPTIONS})=": r"--\1",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:  # imports take a while, so Ctrl-C may come during them
        from staqr.cli.interrupts import interruptible

        with interruptible():
            return _run(arguments)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130


def _run(arguments: Sequence[str] | None) -> int:
    import click

    from staqr.cli.commands import staqr
    from staqr.errors import StaqrError

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a code page, as on Windows, lacks most letters
    once = functools.cache(_say)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: once("warning", str(message))
        try:
            return int(staqr.main(arguments, "staqr", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message(), err=True)
            return 2
        except click.ClickException as error:
            _say("error", f"{error.format_message()} See --help.")
            return 2
        except click.Abort:
            raise KeyboardInterrupt from None
        except (StaqrError, OSError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1


def _say(kind: str, message: object) -> None:
    """Print one line, with Python's arguments spelled as options."""
    text = " ".join(str(message).split())
    for pattern, replacement in _IN_PYTHON.items():
        text = re.sub(pattern, replacement, text)
    print(f"staqr: {kind}: {text}", file=sys.stderr)
