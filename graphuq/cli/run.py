"""`graphuq run`: any method, on the models of a user's files."""

from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any

from graphuq.checks import DEFAULT_RTOL
from graphuq.cli import fit, methods, output
from graphuq.cli.loading import ModelFiles, file_of
from graphuq.cli.methods import Takes
from graphuq.frontend.model import space_of
from graphuq.methods.emulation import emulate
from graphuq.results.groups import checked_groups
from graphuq.results.result import Result
from graphuq.solvers.dispatch import connected


def study(options: Namespace) -> None:
    """Study a model by whichever method suits it, and print its statistics."""
    run(options)


def reliability(options: Namespace) -> None:
    """Estimate a small probability of failure, and print it with its design points."""
    run(options)


def run(options: Namespace) -> None:
    """Run a study of a model, and print its statistics."""
    keywords, count, takes = methods.given_options(options), len(options.models), methods.METHODS[options.method]
    if count == 0 and takes is not Takes.TABLE:
        options.refuse("name the model's file, as in: graphuq run wing.py")
    if count > 1 and takes is not Takes.HIERARCHY:
        options.refuse(f"{options.method} takes one model. Several are a hierarchy, for --method mfmc.")
    emulating = options.emulate is not None or options.emulate_budget is not None
    if emulating and (takes is not Takes.MODEL or options.method == "misc"):
        options.refuse(f"--emulate takes one model at one fidelity, which {options.method} does not. Drop it.")
    output.check_targets(options, [*map(file_of, options.models), options.store, options.x])
    scheduler = keywords.pop("scheduler", None)
    with output.quiet_stdout():
        files = ModelFiles()
        if groups := keywords.pop("groups", None) if options.method in methods.WITH_EXPANSION else None:
            checked_groups(space_of(files.model(options.models[0])), groups)  # before a long study
        call = _call(options, takes, keywords, files)
        with connected(scheduler) if scheduler else nullcontext() as executor:
            preface, further = "", {}
            if emulating:
                shared: dict[str, Any] = {name: keywords.get(name) for name in ("threads", "workers", "store")}
                rtol = DEFAULT_RTOL if options.emulate is None else options.emulate
                model = emulate(*call.args, rtol=rtol, budget=options.emulate_budget, executor=executor, **shared)
                call, preface = partial(call.func, model, **call.keywords), f"{model.emulation}\n\n"
                further["emulation"] = {"runs": model.emulation.runs, "error": model.emulation.error}
            outcome = call(executor=executor) if scheduler else call()
    if isinstance(outcome, Result):
        output.deliver(outcome.with_groups(groups) if groups else outcome, options, preface, **further)
    else:  # a driver of vv, which has criteria to show beside its result
        output.deliver(outcome.result, options, f"{preface}{outcome}\n\n", **further)


def _call(options: Namespace, takes: Takes, keywords: dict[str, Any], files: ModelFiles) -> Any:
    function, targets = methods.function_of(options.method), options.models
    for name in ("cost", "costs", "minimize"):
        if isinstance(keywords.get(name), str):
            keywords[name] = files.function(targets[0], keywords[name])
    if "subject_to" in keywords:
        keywords["subject_to"] = [files.function(targets[0], name) for name in keywords["subject_to"]]
    if takes is Takes.TABLE:
        keywords = ({"inputs": space_of(files.model(targets[0])).names} if targets else {}) | keywords
        return partial(function, **keywords)
    if takes is Takes.INPUTS_AND_TABLE:
        space, table, outputs = space_of(files.model(targets[0])), keywords.pop("x"), keywords.pop("y")
        return lambda: fit.fitted(table, space, outputs, **keywords)[0]
    models = files.hierarchy(targets) if takes is Takes.HIERARCHY else files.model(targets[0])
    return partial(function, models, **keywords)
