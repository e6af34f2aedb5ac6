"""Solves cases on request, under the package in a given root. `run.Worker` starts it.

Each line of input is a JSON request, and each line of output its reply.
"""

import contextlib
import json
import os
import sys
import warnings
from dataclasses import asdict
from functools import cache
from importlib import import_module
from pathlib import Path


def serve(root: str, data: str, hook: str) -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not pass for a reply
    warnings.simplefilter("ignore")  # CVXPY's advice on models built in a loop
    # `reproductions` imports the package's internals, so it comes from the same root.
    sys.path.insert(0, root)
    package = import_module("lcpg_model")
    import_module("reproductions")
    sys.path.remove(root)
    if Path(root) not in Path(str(package.__file__)).parents:
        sys.exit(f"lcpg_model was imported from {package.__file__}, not from {root}")

    from benchmarks import suites
    from benchmarks.harness import hooks

    if hook:
        hooks.find(hook)()
    suites.warm_up()
    cases = cache(lambda suite: suites.cases(suite, Path(data) if data else None))
    print("null", file=replies, flush=True)
    for request in map(json.loads, sys.stdin):
        case = next(case for case in cases(request["suite"]) if case.name == request["name"])
        reply = asdict(case.solve(**request["options"]))
        print(json.dumps(reply, default=lambda scalar: scalar.item()), file=replies, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        serve(*sys.argv[1:])
