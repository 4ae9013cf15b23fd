"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from _perturbopt_common import __version__
from scheduling._errors import InputError
from scheduling._methods.table import METHODS
from scheduling._output.tables import TEXT_FORMATS
from scheduling._reading.options import DATE_ORDERS

GENERATED_INSTANCES = 400

# The keywords of `read`: the name of each one's value, if it takes one, and its help.
_READING = {
    "name_column": ("COLUMN", "the jobs' names: a heading, or a number from 1"),
    "processing_column": ("COLUMN", "the processing times, likewise"),
    "release_column": ("COLUMN", "the release times, likewise"),
    "weight_column": ("COLUMN", "the weights, likewise; larger is more urgent. Default: none"),
    "no_releases": (None, "every job is available at time 0"),
    "cluster_size": (
        "N",
        "take a job's length as its share of a cluster of N processors; auto: the log's own N",
    ),
    "processors_column": ("COLUMN", "each job's processors, for --cluster-size"),
    "separator": ("CHARACTER", "one character, tab or space"),
    "decimal": ("MARK", "point or comma"),
    "date_order": ("ORDER", ", ".join(DATE_ORDERS)),
    "unit": ("UNIT", "the unit of bare numbers, such as seconds, minutes, hours or days"),
    "encoding": ("NAME", "such as cp1250"),
    "sheet": ("SHEET", "a workbook's sheet: a name, or a number from 1"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m scheduling",
        description="Schedule jobs with release times on one machine, for the least total\n"
        "completion time, weighted or not. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"perturbopt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary, add_flags in (
        ("solve", "schedule the jobs in a file", _solve),
        ("generate", "make random jobs, as the paper does", _generate),
        ("train", "learn a model from files of jobs", _train),
        ("demo", "label, train, and compare with the optimum, in about a minute", _demo),
    ):
        add_flags(commands.add_parser(name, help=summary, description=f"{summary.capitalize()}."))
    return parser


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read`."""
    return {keyword: getattr(arguments, keyword) for keyword in _READING}


def _solve(parser: argparse.ArgumentParser) -> None:
    methods = (f"  {name:<11}{method.summary}" for name, method in METHODS.items())
    parser.usage = "%(prog)s FILE [options]"
    parser.epilog = "\n".join(["methods:", *methods])
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, JSON, xlsx, the plain form, or a log (Standard Workload Format or Slurm's "
        "sacct), perhaps gzipped; - for standard input. A table needs a header such as "
        "job,processing_time,release_time",
    )
    add = parser.add_argument_group("solving").add_argument
    add("--method", choices=METHODS, default="auto", metavar="M", help="see below; default: auto")
    add(
        "--model",
        metavar="M",
        help="for pmlh, imlh and itmlh: linear (the default), cost, published, neural or a file",
    )
    add("--time-limit", type=_amount, metavar="SECONDS", help="then give the best schedule so far")
    add("--memory-limit", type=_amount, metavar="MB", help="for a search's tables")
    add("--width", type=_whole(1), metavar="W", help="for beam, rbs and math")
    _seed(add, "for itmlh and rand")

    output = parser.add_argument_group("output")
    add = output.add_mutually_exclusive_group().add_argument
    add("--format", choices=TEXT_FORMATS, help="what to print; default: table")
    add("--json", action="store_const", const="json", dest="format", help="as --format json")
    output.add_argument(
        "-o",
        "--output",
        metavar="PATH",
        help="save the schedule as .csv, .tsv, .json, .xlsx or .txt, and print a summary",
    )
    output.add_argument("--plot", metavar="PATH", help="save a Gantt chart as .png, .svg or .pdf")
    _reading(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("jobs", type=_whole(0), metavar="N", help="the number of jobs")
    add(
        "--rho",
        type=_amount,
        default=1.0,
        help="releases spread over rho times the expected total work; default: 1",
    )
    add("--max-weight", type=_whole(1), metavar="W", help="give the jobs weights from 1 to W")
    _seed(add, "of the jobs")
    add("--count", type=_whole(1), metavar="K", help="write K files into the folder --output")
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="save as .csv, .tsv, .json, .xlsx or .txt (the plain form); default: print CSV",
    )


def _train(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE ...] --output PATH [options]"
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="a file of jobs, a folder of them, or a labelled set that --labels saved; "
        "default: instances from the paper's generator",
    )
    add("-o", "--output", required=True, metavar="PATH", help="where to save the model")
    add(
        "--model",
        default="linear",
        metavar="M",
        help="linear (the default) imitates optimal orders; cost learns the same features "
        "from costs alone; neural, or a neural model's file, is fine-tuned without labels",
    )
    add(
        "--count",
        type=_whole(1),
        metavar="K",
        help=f"how many instances to generate, without FILE; default: {GENERATED_INSTANCES}",
    )
    _seed(add, "of the noise and of generated instances")
    add("--plot", metavar="PATH", help="save the training curve as .png, .svg or .pdf")

    add = parser.add_argument_group("the linear model").add_argument
    add("--labels", metavar="PATH", help="keep the labels here, and resume from them")
    add("--time-limit", type=_amount, metavar="SECONDS", help="for labelling each instance")
    add("--num-samples", type=_whole(1), metavar="M", help="use the sampled loss, with M samples")

    add = parser.add_argument_group("the neural model").add_argument
    add("--steps", type=_whole(1), metavar="N", help="the number of training steps")
    add("--from-scratch", action="store_true", help="start from random weights")
    add("--checkpoint", metavar="PATH", help="keep the progress here, and resume from it")
    _reading(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    _seed(parser.add_argument, "of the instances")


def _seed(add: Callable[..., object], purpose: str) -> None:
    add("--seed", type=_whole(0), default=0, metavar="N", help=f"{purpose}; default: 0")


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (only for a file that needs them)")
    for keyword, (value, text) in _READING.items():
        kind: dict[str, Any] = {"metavar": value} if value else {"action": "store_true"}
        group.add_argument(f"--{keyword.replace('_', '-')}", help=text, **kind)


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
        return int(text)

    return parse


def _amount(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, 0 or more")
    return value
