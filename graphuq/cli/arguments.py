"""The commands and their options."""

import argparse
import re
from collections.abc import Callable
from typing import Any

import graphuq
from graphuq.checks import DEFAULT_RTOL
from graphuq.cli import commands, fit, methods, output, run, values, verify
from graphuq.limits import DEFAULTS

EXAMPLES = {
    "study": """
  graphuq study wing.py                        mean, spread and sensitivities, by whichever method suits
  graphuq study wing.py --rtol 1e-4 --budget 300 --store runs.db --report wing.html""",
    "reliability": """
  graphuq reliability rod.py --below 0         a small probability of failure, with its design points
  graphuq reliability wing.py --above stress=3e8,twist=4 --cov 0.1 --budget 300 --store runs.db""",
    "run": """
  graphuq run wing.py                          refine until mean and spread settle
  graphuq run wing.py:lift --level 5 --json    one of several models, at a fixed level
  graphuq run wing.py --level speed=6,chord=3 --structure full
  graphuq run wing.py --report wing.html --save wing.npz
  graphuq run wing.py --method monte_carlo --samples 1e5 --sensitivity pick_freeze
  graphuq run wing.py:fine wing.py:coarse --method mfmc --budget 200 --costs 1,0.01
  graphuq run wing.py --method misc --budget 500 --cost seconds --store runs.db --workers 8
  graphuq run wing.py --emulate --store runs.db
  graphuq run wing.py --method hdmr --rtol 0.02""",
    "show": """
  graphuq show wing.npz --report wing.html     a saved result, without its model""",
    "explain": """
  graphuq explain wing.py --structure "speed,altitude;payload\"""",
    "emit": """
  graphuq emit wing.py --output wing_compiled.py""",
    "fit": """
  graphuq fit runs.csv                         the last column against the others, each uniform over its range
  graphuq fit runs.csv --input "speed=Normal(100, 10)" --input "chord=Uniform(1, 1.2)" --output lift --output drag
  graphuq fit runs.csv --model wing.py --degree 3 --json""",
    "verify": """
  graphuq verify grids.csv                     a column such as h, dx or dt has the spacing
  graphuq verify grids.csv --cells n --dimensions 3 --output drag --order 1
  graphuq verify grids.csv --data drag=0.0128 --data-uncertainty 2.28% --json""",
    "export": """
  graphuq export runs.db points.csv            an offline solver's pending points, or else the finished runs
  graphuq export runs.db runs.csv --finished --solver flow""",
    "import": """
  graphuq import runs.db points.csv            an offline solver's results""",
    "drop": """
  graphuq drop runs.db run-3f2a9c01d4e5b677    forget a bad run, by its id in an export
  graphuq drop runs.db --table bad.csv         or all the runs in a table""",
}
MODEL_HELP = "a Python file, and a model's name if it has several"
NEGATIVE_VALUE = re.compile(r"-\.?\d")  # before Python 3.14, argparse takes -1e-3 and -1,2 for options


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    first_lines = "".join("\n" + examples.splitlines()[1] for examples in EXAMPLES.values())
    epilog = f"examples:{first_lines}\n\nEach command has its own --help."
    main = argparse.ArgumentParser(prog="graphuq", description=graphuq.__doc__, epilog=epilog, **style)
    main.add_argument("--version", action="version", version=f"graphuq {graphuq.__version__}")
    subparsers = main.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable[..., None], usage: str | None = None) -> argparse.ArgumentParser:
        summary, epilog = function.__doc__, f"examples:{EXAMPLES[name]}"
        subparser = subparsers.add_parser(name, usage=usage, help=summary, description=summary, epilog=epilog, **style)
        subparser._negative_number_matcher = NEGATIVE_VALUE
        subparser.set_defaults(command=function, refuse=subparser.error)
        limits = f"change one of: {', '.join(DEFAULTS)}"
        subparser.add_argument("--limit", type=values.limit, action="append", default=[], metavar="NAME=N", help=limits)
        return subparser

    for name, function in (("study", run.study), ("reliability", run.reliability)):
        single = command(name, function, f"graphuq {name} FILE[:MODEL] [options]")
        single.add_argument("models", nargs=1, metavar="FILE[:MODEL]", help=MODEL_HELP)
        output.add_arguments(single)
        methods.add_options(single, only=name)
        single.set_defaults(emulate=None, emulate_budget=None)

    study = command("run", run.run, "graphuq run FILE[:MODEL] ... [--method METHOD] [options]")
    study.add_argument("models", nargs="*", metavar="FILE[:MODEL]", help=f"{MODEL_HELP}; for mfmc, several")
    output.add_arguments(study)
    text = "first replace each costly stage by an emulator, to this tolerance (default: 1e-4)"
    study.add_argument("--emulate", type=float, nargs="?", const=DEFAULT_RTOL, metavar="R", help=text)
    study.add_argument("--emulate-budget", type=values.whole, metavar="N", help="the most runs of solvers for that")
    methods.add_options(study)

    show = command("show", commands.show)
    show.add_argument("result", metavar="FILE", help="an .npz file that --save or result.save wrote")
    output.add_arguments(show, save=False)
    methods.add_groups(show)

    explain, emit = command("explain", commands.explain), command("emit", commands.emit)
    for subparser, kinds in ((explain, ["auto", "full", "designed", "sparsity"]), (emit, ["full", "designed"])):
        subparser.add_argument("model", metavar="FILE[:MODEL]", help=MODEL_HELP)
        text = f'{", ".join(kinds)}, or groups as "a,b;c" (default: {kinds[0]})'
        subparser.add_argument("--structure", type=values.structure, default=kinds[0], help=text)
    explain.add_argument("--level", type=values.level, default=4, help="K, or NAME=K,NAME=K (default: 4)")
    explain.add_argument("--plot-emulation", metavar="FILE.svg", help="draw an emulator's runs among its arguments")
    emit.add_argument("-o", "--output", metavar="FILE", help="default: standard output")

    fit.add_arguments(fitter := command("fit", fit.fit))
    methods.add_groups(fitter)
    verify.add_arguments(command("verify", verify.verify))

    writer, reader = command("export", commands.export_table), command("import", commands.import_table)
    for subparser in (writer, reader):
        subparser.add_argument("store", metavar="STORE")
        subparser.add_argument("table", metavar="TABLE")
    writer.add_argument("--finished", action="store_true", help="the finished runs, even of an offline solver")
    writer.add_argument(
        "--solver", help="its name; for pending points, by default the one that a study last stopped at"
    )
    reader.add_argument("--decimal", choices=(".", ","), help="the decimal mark, where the numbers leave it open")
    reader.add_argument("--replace", action="store_true", help="let a row correct a result that is stored already")

    drop = command("drop", commands.drop)
    drop.add_argument("store", metavar="STORE")
    drop.add_argument("ids", nargs="*", metavar="ID")
    drop.add_argument("--table", help="a table with a column of ids")
    return main
