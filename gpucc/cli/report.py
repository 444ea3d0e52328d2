"""``gpucc report``. This process opens no GPU, so nothing that a card does can cost it the archive."""

from __future__ import annotations

import re
import signal
import subprocess
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import gpucc
from gpucc.cli.options import check_size, print_json, to_json
from gpucc.cli.progress import progress_bar
from gpucc.cli.report_steps import DOCTOR, Options, Step, run_step
from gpucc.devices import cuda
from gpucc.devices.cuda import inventory
from gpucc.errors import DeviceError, SettingError

MOST_MINUTES = 24 * 60
WEIGHTS = {DOCTOR: 3, "gpu-sizes": 4, "gpu-codes": 2}  # guessed: claims on the time; other steps have 1


def report(
    steps: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[STEP]...", help="doctor or a gpu-… scenario. By default, all.", show_default=False
        ),
    ] = None,
    minutes: Annotated[float, typer.Option(help="The time that all the steps may take together.")] = 8,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A new .zip file. By default, named by the time.")
    ] = None,
    device: Annotated[str, typer.Option(help="The GPU to measure: cuda or cuda:N.")] = "cuda",
    quick: Annotated[bool, typer.Option("--quick", help="Smaller products and fewer rounds.")] = False,
    size: Annotated[int | None, typer.Option(help="The scenarios' N, in place of their own.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the archive's JSON too.")] = False,
) -> None:
    """Check and measure a GPU, and write all that it tells into one archive."""
    if not 0 < minutes <= MOST_MINUTES:
        raise SettingError(f"--minutes {minutes:g} is out of range; use more than 0, up to {MOST_MINUTES}")
    check_size(size, on_gpu=True)
    planned, path = _plan(steps or []), _destination(output)
    options = Options(_card(device), quick, size)
    cards = [inventory.card(index) for index in range(cuda.device_count())]
    heading = {
        "date": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        "gpucc": gpucc.__version__,
        "commit": _commit(),
        "software_gpu": any(card["software"] for card in cards),
        "minutes": minutes,
        **options._asdict(),
    }

    def say(text: str) -> None:
        typer.echo(text, err=as_json)

    with _interruptions() as interrupted:
        _save(path, heading, planned)
        say(f"Measuring {options.device} for up to {minutes:g} minutes. Ctrl-C keeps all that has finished.")
        _run_all(planned, options, 60 * minutes, interrupted, lambda: _save(path, heading, planned), say)
        if as_json:
            print_json(_document(heading, planned))
        if heading["software_gpu"]:
            say(inventory.SOFTWARE_WARNING)
        done = sum(step.outcome == "done" for step in planned)
        say(f"{done} of {len(planned)} steps finished. Wrote {path}")
    if interrupted.is_set():
        raise typer.Exit(130)
    if not all(step.sound for step in planned):
        raise typer.Exit(1)


def _run_all(
    steps: list[Step],
    options: Options,
    seconds: float,
    interrupted: threading.Event,
    save: Callable[[], None],
    say: Callable[[str], None],
) -> None:
    end, weights = time.monotonic() + seconds, [WEIGHTS.get(step.name, 1) for step in steps]
    for number, (step, weight) in enumerate(zip(steps, weights, strict=True)):
        if interrupted.is_set() or (left := end - time.monotonic()) <= 0:
            return
        # A step counts double against those after it, which are less telling and get what it leaves.
        step.limit = left * 2 * weight / (2 * weight + sum(weights[number + 1 :]))
        with progress_bar(step.name, len(steps), number) as bar:
            run_step(step, options, interrupted, save, bar.step)
        rows = f", {len(step.rows)} rows" if step.rows else ""
        cause = f": {step.failure}" if step.failure else ""
        say(f"[{number + 1}/{len(steps)}] {step.name} {step.outcome} after {step.seconds:.0f} s{rows}{cause}")


def _plan(names: list[str]) -> list[Step]:
    from gpucc.benchmark import catalogue, gpu

    titles = {DOCTOR: "Versions, features and a checked product on each device"}
    titles |= {name: catalogue.title(name) for name in gpu.SCENARIOS}
    for name in names:
        if name not in titles:
            raise SettingError(f"no step is called {name!r}; choose from {', '.join(titles)}")
    return [Step(name, titles[name]) for name in dict.fromkeys(names or filter(catalogue.applies, titles))]


def _destination(output: Path | None) -> Path:
    from gpucc.files import check_destination

    path = output or Path(time.strftime("gpucc-report-%Y%m%d-%H%M%S.zip"))
    if path.suffix.lower() != ".zip":
        raise SettingError(f"--output {path} does not name a ZIP archive; use a name that ends in .zip")
    if path.exists():
        raise SettingError(f"{path} exists, and a report replaces no file; give --output another name")
    check_destination(path)
    return path


def _card(device: str) -> str:
    if not (match := re.fullmatch(r"cuda(?::([0-9]+))?", device)):
        raise SettingError(f"--device {device!r} is not a GPU; use cuda or cuda:N")
    if reason := cuda.why_unavailable():
        raise DeviceError(f"a report needs a GPU, and {reason}. `gpucc bench` measures the CPU")
    if (index := int(match[1] or 0)) >= (count := cuda.device_count()):
        raise DeviceError(f"--device {device} does not exist; use a number below {count}")
    return f"cuda:{index}"


def _commit() -> str | None:
    """Of the checkout that this package runs from, if any. ``-dirty`` follows it if files were changed."""
    root = Path(gpucc.__file__).resolve().parents[1]
    if not (root / ".git").exists():  # or an environment inside another project would give that one's
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=root, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


@contextmanager
def _interruptions() -> Iterator[threading.Event]:
    """Ctrl-C only sets the event, so that not even a second one can cut into the writing of the archive."""
    interrupted = threading.Event()
    numbers = signal.SIGINT, signal.SIGTERM
    before = {number: signal.signal(number, lambda *_: interrupted.set()) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _document(heading: dict[str, Any], steps: list[Step]) -> dict[str, Any]:
    """The JSON of ``gpucc bench``, with more keys."""
    records = {step.name: step.to_json(heading["software_gpu"]) for step in steps}
    machine = next((step.machine for step in steps if step.machine), None)
    doctor = records.pop(DOCTOR, None)
    return {**heading, "machine": machine, "doctor": doctor, "scenarios": list(records.values())}


def _save(path: Path, heading: dict[str, Any], steps: list[Step]) -> None:
    from gpucc.benchmark.page import page
    from gpucc.files import replacing

    document = _document(heading, steps)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("report.json", to_json(document) + "\n")
        archive.writestr("report.html", page(document))
