"""The ``fudge-cvx`` command. Each command imports what it needs, so that ``--help`` is instant."""

import sys
import warnings
from typing import Any

import typer

from ..errors import InputError, UnboundedError
from .demo import demo, verify
from .fit import fit
from .referee import cases, check

app = typer.Typer(
    help="Find where two populations' networks differ when each node is a curve.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, fit, verify, cases, check):
    app.command()(command)


def main() -> None:
    """Run the command. Bad input exits 2, with one message and no traceback."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has λ
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(prog_name="fudge-cvx")
        except (InputError, UnboundedError, OSError, MemoryError) as error:
            print(f"error: {str(error) or 'There is not enough memory.'}", file=sys.stderr)
            sys.exit(2)
