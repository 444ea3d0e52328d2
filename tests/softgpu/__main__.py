"""Runs a command with the software GPU under CuPy, in it and in every Python process that it starts."""

import argparse
import json
import os
import sys

from tests.softgpu import build
from tests.softgpu.loader import DEFAULTS, SCHEDULES
from tests.softgpu.startup.plant import FAULTS


def main():
    parser = argparse.ArgumentParser("python -m tests.softgpu", description=__doc__)
    parser.add_argument("--devices", type=int, choices=(1, 2), default=1)
    parser.add_argument("--memory", type=int, default=DEFAULTS["memory"], help="bytes on each device")
    parser.add_argument(
        "--driver-version", type=int, default=DEFAULTS["driver_version"], help="12040 for 12.4"
    )
    parser.add_argument("--schedule", choices=SCHEDULES, default="mixed", help="how early queued work runs")
    parser.add_argument("--seed", type=int, default=0, help="draws the order in which it runs")
    parser.add_argument("--plant", help=f"FAULT:SCENARIO, in gpucc report; FAULT is {' or '.join(FAULTS)}")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="such as: pytest -m gpu")
    options = vars(parser.parse_args())
    if not (command := options.pop("command")):
        parser.error("give a command")
    if plant := options.pop("plant"):
        if plant.count(":") != 1 or plant.partition(":")[0] not in FAULTS:
            parser.error(f"--plant {plant} is not a fault and a scenario, such as segfault:gpu-sizes")
        os.environ["GPUCC_SOFTGPU_PLANT"] = plant
    if reason := build.missing():
        sys.exit(reason)

    options["schedule"] = SCHEDULES.index(options["schedule"])
    options |= {"folder": str(build.libraries()), "runtime_module": str(build.cupy_extension("api/runtime"))}
    os.environ["GPUCC_SOFTGPU"] = json.dumps(options)
    # The command is looked for beside this interpreter first, so no environment need be activated.
    for name, first in (("PYTHONPATH", build.SOURCES / "startup"), ("PATH", os.path.dirname(sys.executable))):
        os.environ[name] = os.pathsep.join(filter(None, [str(first), os.environ.get(name)]))
    try:
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}")


main()
