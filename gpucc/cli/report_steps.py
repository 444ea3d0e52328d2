"""A step of ``gpucc report``, in a process of its own that writes a line of JSON for each thing it learns."""

from __future__ import annotations

import faulthandler
import getpass
import json
import platform
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gpucc.benchmark.child import python_command
from gpucc.benchmark.machine import describe_machine, other_load
from gpucc.benchmark.rows import BenchSettings
from gpucc.benchmark.tables import SOFTWARE_MARK
from gpucc.cli.doctor import diagnose
from gpucc.errors import DeviceError

DOCTOR = "doctor"
_POLL, _GRACE = 0.2, 3.0  # guessed: seconds between looks at a step, and for it to print its stacks and end
_LOG_CHARACTERS = 100_000  # guessed
_PATH_START = r"(?:(?<=-[IL])|(?<![\w.…/]))"  # a compiler's option may precede it
_FOLDERS = re.compile(_PATH_START + r"""(?:[A-Za-z]:)?[\\/]+(?:[^\s\\/"':]+[\\/]+)+""")

Outcome = Literal["not run", "running", "done", "failed", "crashed", "timed out", "interrupted"]


class Options(NamedTuple):
    device: str
    quick: bool
    size: int | None


@dataclass
class Step:
    name: str
    title: str
    outcome: Outcome = "not run"
    failure: str | None = "the report ended before this step did"
    limit: float = 0.0  # seconds
    seconds: float = 0.0
    other_load: float = 0.0
    rows: list[dict[str, Any]] = field(default_factory=list)
    log: str = ""  # all that it printed, and so its tracebacks
    findings: dict[str, Any] | None = None  # the doctor's
    machine: dict[str, Any] | None = None

    @property
    def sound(self) -> bool:
        """A benchmark may have more cases than time."""
        cut_short = self.outcome == "timed out" and bool(self.rows) and self.name != "gpu-checks"
        return self.outcome == "done" or cut_short

    def to_json(self, software: bool) -> dict[str, Any]:
        record = {key: value for key, value in vars(self).items() if key != "machine"}
        if software:
            record["title"] = f"{SOFTWARE_MARK}. {self.title}"
            record["rows"] = [row | {"target": None, "met": None} for row in self.rows]
        return record


def run_step(
    step: Step,
    options: Options,
    interrupted: threading.Event,
    save: Callable[[], None],
    progress: Callable[[str], None],
) -> None:
    """Fill in ``step``, and call ``save`` whenever it has gained something."""
    began, deadline = time.monotonic(), time.time() + step.limit
    step.outcome, step.other_load = "running", other_load()
    news: dict[str, Any] = {"case": "its start"}  # the latest message of each kind

    with tempfile.TemporaryDirectory(prefix="gpucc-", ignore_cleanup_errors=True) as folder:
        messages, log = Path(folder, "messages"), Path(folder, "log")
        messages.touch()

        def read() -> None:
            lines = messages.read_text("ascii").split("\n")[:-1]  # the last may be half written
            received = [json.loads(line) for line in lines]
            news.update(received)
            rows = [content for kind, content in received if kind == "row"]
            gained = len(rows) > len(step.rows)
            step.rows, step.seconds = rows, time.monotonic() - began
            step.machine, step.findings = anonymous(news.get("machine")), anonymous(news.get("findings"))
            progress(news["case"])
            if gained:
                save()

        command = python_command(take_step, step.name, tuple(options), deadline, str(messages))
        with log.open("wb") as output:
            # In a session of its own, Ctrl-C does not reach it, and so cannot pass for a crash.
            child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )
        try:
            while child.poll() is None and not interrupted.is_set() and time.time() < deadline + _GRACE:
                time.sleep(_POLL)
                read()
        finally:
            _end(child)
        read()
        step.log = anonymous(log.read_text("utf-8", "replace"))[-_LOG_CHARACTERS:]

    step.outcome, step.failure = _verdict(child.returncode, news, interrupted.is_set(), deadline)
    save()


def _end(child: subprocess.Popen[bytes]) -> None:
    """A process that is stuck in the driver may outlive even the second, and is then left behind."""
    for stop in child.terminate, child.kill:
        stop()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE)


def _verdict(
    status: int | None, news: dict[str, Any], interrupted: bool, deadline: float
) -> tuple[Outcome, str | None]:
    if "failure" in news:
        return "failed", anonymous(news["failure"])
    if status == 0 and "done" in news:
        return "done", None
    place = "its exit" if "done" in news else news["case"]
    if interrupted:
        return "interrupted", f"it was stopped at {place}"
    if status is None or time.time() >= deadline:
        return "timed out", f"its time ran out at {place}"
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return "crashed", f"{cause} at {place}"


def take_step(name: str, options: tuple[str, bool, int | None], deadline: float, messages: str) -> None:
    """The child's side. It ends itself at the deadline, so that it cannot outlive a parent that is killed."""
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(encoding="utf-8", errors="replace")  # type: ignore[union-attr]
    faulthandler.enable()
    faulthandler.dump_traceback_later(max(deadline - time.time(), 1e-3), exit=True)
    if hasattr(faulthandler, "register"):
        faulthandler.register(signal.SIGTERM, chain=True)

    def send(kind: str, content: Any) -> None:
        with open(messages, "a", encoding="ascii") as file:
            file.write(json.dumps([kind, content]) + "\n")

    try:
        send("machine", describe_machine())
        _measure(name, Options(*options), send)
    except Exception as error:  # whatever went wrong is the finding
        traceback.print_exc()
        send("failure", f"{type(error).__name__}: {error}")
    else:
        send("done", True)


def _measure(name: str, options: Options, send: Callable[[str, Any], None]) -> None:
    from gpucc.benchmark import gpu
    from gpucc.benchmark.pools import faults_expected

    if name == DOCTOR:
        send("case", "the checks")
        send("findings", findings := diagnose(aloud=True))
        if findings["faults"]:
            raise DeviceError("; ".join(findings["faults"]))
        return

    def fault(text: str) -> None:  # at once, since the step's time may run out before it would raise
        traceback.print_exc()
        send("failure", text)

    settings = BenchSettings(options.quick, progress=lambda case: send("case", case), fault=fault)
    with faults_expected():
        for row in gpu.SCENARIOS[name](settings, options.device, options.size):
            send("row", row.to_json())


def anonymous(value: Any) -> Any:
    """Text, or JSON's values, without folders and without the user's and the host's name."""
    if isinstance(value, dict):
        return {key: anonymous(item) for key, item in value.items()}
    if isinstance(value, list):
        return [anonymous(item) for item in value]
    if not isinstance(value, str):
        return value
    # What follows a folder on the import path is a module's name, which a traceback needs.
    folders, names = [*sys.path], [platform.node(), platform.node().partition(".")[0]]
    with suppress(KeyError, OSError, RuntimeError):  # a container's user may have neither
        folders.append(str(Path.home()))
        names.append(getpass.getuser())
    for folder in sorted((folder for folder in folders if len(folder) > 1), key=len, reverse=True):
        value = re.sub(rf"{_PATH_START}{re.escape(folder)}(?![\w.-])", "…", value)
    value = _FOLDERS.sub("…/", value)
    for name in filter(None, names):
        value = re.sub(rf"(?<![A-Za-z0-9]){re.escape(name)}(?![A-Za-z0-9])", "…", value)
    return value
