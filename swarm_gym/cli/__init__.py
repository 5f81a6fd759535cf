"""The `swarm-gym` command. Each subcommand imports what it needs, so that --help is quick."""

import functools
import io
import math
import signal
import sys
import time
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from swarm_gym._version import __version__
from swarm_gym.cli import check, demo, evaluate, render, sensitivity, solve, sweep, train
from swarm_gym.cli.controllers import reporting_on_controllers
from swarm_gym.cli.output import results_only

# Slurm and `timeout` may each deliver SIGTERM twice, and the second must not cut the saving short.
_REPEAT_SECONDS = 5


def _take_sigterm_as_ctrl_c() -> None:
    last = -math.inf

    def interrupt(_: int, frame: Any) -> None:
        nonlocal last
        if time.monotonic() > last + _REPEAT_SECONDS:
            last = time.monotonic()
            # Looked up now, since IPOPT's driver has its own. Background jobs have none.
            handler = signal.getsignal(signal.SIGINT)
            (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, interrupt)


def _supervised(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with results_only(), reporting_on_controllers():
                command(**options)
        except EOFError as error:  # Typer would take it for Ctrl-D, and say only "Aborted."
            raise RuntimeError(f"A file or stream ended early: {error}") from error

    return run


class _BareFlags:
    """Typer's help would show `<bool>` after each flag, as if it took a value."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for flag in (each for each in parameters if getattr(each, "is_flag", False)):
            flag.metavar = ""
        return parameters


class _Command(_BareFlags, TyperCommand): ...


class _Group(_BareFlags, TyperGroup): ...


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _module in (demo, solve, check, train, evaluate, render, sweep, sensitivity):
    app.command(_module.__name__.rpartition(".")[2], cls=_Command)(_supervised(_module.command))


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Defend a high-value unit from a swarm whose parameters are hidden."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # An old code page has no θ.
    _take_sigterm_as_ctrl_c()
    try:
        app(prog_name="swarm-gym")
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
