"""The `pathline` program: gathers the commands, and turns errors into one line."""

import atexit
import gc
import pkgutil
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

import typer

from pathline.cli import commands
from pathline.cli.terminal import speaking
from pathline.errors import PathlineError
from pathline.formats.output import together

USER_ERROR = 2
# Python's collections of young objects between two of all objects. It is 10 by default.
FULL_COLLECTION = 100
# The order of `--help`: the main job first.
ORDER = [
    *("track", "batch", "preview", "detect", "link", "learn"),
    *("denoise", "calibrate", "fuse", "correlate", "ranging"),
    *("flow", "report", "review", "correct", "overlay", "states", "summary", "score", "convert"),
    *("demo", "compile"),
]
# Windows's shells expand no patterns, so Typer does, quoted or not. That suits only the commands that take a
# list of files; to the others, a pattern is one movie.
TAKE_LISTS = {"fuse", "correlate", "convert"}


def build(wanted: Sequence[str] = ()) -> typer.Typer:
    """Build the program. If a `wanted` word is a command, the others are left out, which starts sooner."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback(help="Noisy frames in, trajectories out, with nothing to tune.")(lambda: None)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in sorted(
        set(wanted) & set(names) or names, key=lambda name: ORDER.index(name) if name in ORDER else len(ORDER)
    ):
        app.command(name)(together()(getattr(import_module(f"{commands.__name__}.{name}"), name)))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run the command line; always ends in SystemExit."""
    if arguments is None:  # the process is ours
        collect_seldom()
    try:
        with speaking(), _stopping_cleanly():
            first = (sys.argv[1:] if arguments is None else arguments)[:1]
            build(first)(
                arguments, prog_name="pathline", windows_expand_args=not TAKE_LISTS.isdisjoint(first)
            )
    except PathlineError as error:
        print(f"pathline: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(USER_ERROR)
    except MemoryError:
        print("pathline: there is not enough memory for this input; crop it, or split it.", file=sys.stderr)
        sys.exit(USER_ERROR)


def collect_seldom() -> None:
    """Imports and the compiler make many objects that last. Do not search them all often, nor at exit."""
    gc.set_threshold(*gc.get_threshold()[:2], FULL_COLLECTION)
    atexit.register(gc.freeze)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Take a request to terminate as Ctrl-C, so that temporary files are removed."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
