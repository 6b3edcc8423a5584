"""The `rbexp` command. Each subcommand imports what it needs, so that `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from rbexp.study.model import ConfigError


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    try:
        _dispatch(arguments)
    except ConfigError as error:
        sys.exit(f"Configuration error: {error}")
    except BrokenPipeError:  # as in `rbexp plan | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        sys.exit(f"rbexp {arguments.command}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "init":
        from rbexp.cli.init import init

        init(arguments.directory)
    elif arguments.command == "list":
        from rbexp.cli.listing import list_groups

        list_groups(Path.cwd())
    elif arguments.command == "plan":
        from rbexp.cli.plan import plan

        plan(Path.cwd(), arguments.experiment, arguments.overrides, arguments.summary)
    else:
        from rbexp.cli.prune import prune

        prune(Path.cwd(), arguments.keep, arguments.yes)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rbexp", description="Set up and inspect a study; `snakemake --cores N` runs it."
    )
    parser.add_argument("--version", action="version", version=metadata.version("rbexp"))
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    init = command("init", "lay out a new study: workflow, configs and profiles")
    init.add_argument("directory", type=Path)
    command("list", "show the experiments, manifolds, integrators and costs")
    plan = command("plan", "check the config; show its cells, which are done, and a rough cost")
    plan.add_argument("experiment", nargs="*", help="default: those of conf/config.yaml")
    plan.add_argument("--overrides", default="", help='such as "n_path=10000 n_div=[100,200]"')
    plan.add_argument("--summary", action="store_true", help="leave out the list of cells")
    prune = command("prune", "show the cells that no experiment uses, and offer to remove them")
    prune.add_argument(
        "--keep",
        nargs=2,
        action="append",
        default=[],
        metavar=("EXPERIMENT", "OVERRIDES"),
        help="also keep the cells of this run; may be repeated",
    )
    prune.add_argument("--yes", action="store_true", help="remove them without asking")
    return parser
