"""The `srmpc-nb` command."""

import argparse
import contextlib
import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..version import __version__
from .demo import demo
from .identify import identify
from .paper import paper


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    # The library says so when it compiles, which would otherwise look like a hang.
    logger, handler = logging.getLogger("srmpc_nb"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        command(**options)
    except (ImportError, OSError, ValueError) as error:
        print(f"srmpc-nb: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, got {text}")
        return int(text)

    return integer


def _duration(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be positive, got {text}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="srmpc-nb", description="Real-time self-reflective MPC.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{identify,demo,paper}")

    def command(function: Callable[..., None], purpose: str) -> Any:
        child = commands.add_parser(function.__name__, help=purpose, description=purpose)
        child.set_defaults(command=function)
        return child.add_argument

    option = command(identify, "Find a model in a log, and save it with a plot and a script to start from.")
    columns = {"nargs": "+", "metavar": "COLUMN"}
    option("files", nargs="+", type=Path, metavar="FILE", help="delimited text or a workbook")
    option("--inputs", required=True, help="what a controller may move", **columns)
    option("--readings", required=True, help="what it is to watch", **columns)
    option("--forecasts", default=[], help="measured disturbances", **columns)
    option("--time", help="the times, or the date and the clock (the first column)", **columns)
    option("--dt", type=_duration, help="the time between rows, for a file with no times")
    option("--sample-time", type=_duration, help="the model's, in seconds for timestamps (the log's)")
    option("--order", type=_at_least(1), help="the number of states (found from the log)")
    option("--nonlinear", action="store_true", help="add a small network, if that is clearly better")
    option("--out", type=Path, help="the name of the results, without a suffix (the log's, with -model)")
    option("--overwrite", action="store_true", help="replace results that exist")
    option("--header", type=_at_least(1), metavar="LINE", help="the line that has the columns' names")
    option(
        "--no-header", dest="header", action="store_const", const=False, help="columns are numbered from 0"
    )
    for name in ("encoding", "separator", "decimal", "time-format", "timezone", "clock", "sheet"):
        option(f"--{name}", help="as in read_log")
    option("--dayfirst", action=argparse.BooleanOptionalAction, help="as in read_log")

    option = command(demo, "Run the reactor of Feng and Houska with self-reflective and ordinary MPC.")
    option("--steps", type=_at_least(1), default=20_000, help="samples to simulate (%(default)s)")
    option("--seed", type=_at_least(0), default=0, help="which noise sequence (%(default)s)")
    option("--budget-us", type=_duration, default=100, help="microseconds for a step (%(default)s)")

    option = command(paper, "Reproduce the case study of Feng and Houska. Needs the plot extra.")
    option("--out", type=Path, default="paper-figures", help="folder for the figures (%(default)s)")
    option("--steps", type=_at_least(1), default=2500, help="samples in each run (%(default)s)")
    option("--seeds", type=_at_least(1), default=8, help="runs of each controller (%(default)s)")
    return parser
