"""What a program can rely on, as plain data. Run in a release's checkout, it prints that release's file."""

import dataclasses
import inspect
import json
import tempfile

import numpy as np
import typer.main

import gpucc
from gpucc.cli.app import app

PROTOCOLS = "__bool__", "__enter__", "__exit__", "__matmul__", "__rmatmul__", "_repr_html_"


def arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(thing):
    """The public attributes that gpucc itself gives an object, with the arguments of its methods."""
    ours = [base for base in type(thing).__mro__ if base.__module__.startswith("gpucc")]
    names = {name for base in ours for name in vars(base)} | set(getattr(thing, "__dict__", ()))
    return {
        name: arguments(value) if inspect.ismethod(value := getattr(thing, name)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def protocols(thing):
    """The classes of other libraries that it is an instance of, and the special methods that it has."""
    bases = [base.__name__ for base in type(thing).__mro__ if not base.__module__.startswith("gpucc")]
    known = [name for name in bases if name in ("Future", "LinearOperator", "tuple")]
    return known + [name for name in PROTOCOLS if hasattr(thing, name)]


def fields(record):
    return list(getattr(record, "_fields", None) or [field.name for field in dataclasses.fields(record)])


def stored_plan(a):
    with (
        tempfile.TemporaryFile() as file,
        gpucc.Engine([gpucc.Worker("cpu")], memory_limit=1 << 20) as engine,
    ):
        large = np.memmap(file, a.dtype, "w+", shape=(1 << 16, len(a)))
        return engine.plan(large, a)


def surface():
    a, code = np.ones((4, 4)), gpucc.PolyDot(1, 2)
    with gpucc.Engine([gpucc.Worker("cpu")], code=code) as engine, engine.resident(a) as resident:
        job = engine.submit(a, a)
        job.result()
        stats, outcome = engine.stats(), gpucc.check(a, a, a)
        records = [engine.plan(a, a), job.report, stats, stats.workers[0], gpucc.Tuning()]
        records += [job.trace[0], outcome, outcome.wrong[0]]
        codes = [code, gpucc.Entangled(2, 2), gpucc.MatDot(2), gpucc.Polynomial(2), gpucc.Strassen(1)]
        codes += [gpucc.Systematic(2), gpucc.Uncoded(2)]
        workers = [gpucc.Worker("cpu"), gpucc.SimulatedWorker("cpu")]
        objects = {
            type(x).__name__: x for x in [engine, job, job.trace, resident, *codes, *workers, *records]
        }
        objects["Plan of a stored product"] = stored_plan(a)
        found = {name: members(thing) for name, thing in objects.items()}
    named = {name: getattr(gpucc, name) for name in gpucc.__all__}
    errors = {name for name, x in named.items() if isinstance(x, type) and issubclass(x, Exception)}
    root = typer.main.get_command(app)
    return {
        "calls": {name: arguments(x) for name, x in named.items() if callable(x) and name not in errors},
        "errors": {name: [base.__name__ for base in named[name].__mro__] for name in sorted(errors)},
        "members": found,
        "fields": {type(x).__name__: fields(x) for x in records},
        "protocols": {name: protocols(thing) for name, thing in objects.items()},
        "flags": {
            name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
            for name, command in {"": root, **root.commands}.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(surface()))
