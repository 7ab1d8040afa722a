"""The command `delayjax`: it parses arguments, calls the library and prints.

Each subcommand is a module with `configure(parser)` and `run(arguments)`, listed in `_COMMANDS`.
"""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

from .._solver import SolveError
from . import demo, identify

_COMMANDS = {
    "demo": (demo, "run a study on simulated data and save its figures"),
    "identify": (identify, "find gain, time constants and dead time from a logger's file"),
}


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("delayjax", description="Find time delays and parameters from measurements.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module, purpose) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _keep_compiled_code() -> None:
    """Turn on JAX's compilation cache, in the user's own folder if they have named one."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "delayjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home, or none that can be written
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))

    # Keep even the programs that compile quickly. A cache that fails only costs time.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, 1 for a failed solve or fit."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if argv is None:  # a program that calls this keeps its own settings
        _keep_compiled_code()
        gc.freeze()  # the imported modules last until the end, so no collection need visit them

    try:
        return arguments.run(arguments) or 0
    except (ValueError, OSError, SolveError) as error:
        print(f"delayjax: {error}", file=sys.stderr)
        return 1 if isinstance(error, SolveError) else 2
