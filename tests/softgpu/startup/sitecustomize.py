"""Python runs this at start-up in every process of a command under ``python -m tests.softgpu``."""

import atexit
import json
import os
import runpy
import sys


def _fail_after_violations(process):
    if os.getpid() != process:
        return
    if not driver.softgpu_held():  # what is held stays so to the very end, as on a card
        driver.softgpu_settle()
    if driver.softgpu_violations(False):
        sys.stdout.flush()
        os._exit(70)


try:
    _loader = runpy.run_path(os.path.join(os.path.dirname(os.path.dirname(__file__)), "loader.py"))
    driver = _loader["load"](**json.loads(os.environ["GPUCC_SOFTGPU"]))
    if _order := os.environ.get("GPUCC_SOFTGPU_PLANT"):
        runpy.run_path(os.path.join(os.path.dirname(__file__), "plant.py"))["plant"](driver, _order)
except Exception as error:  # Python would print it and go on without a GPU
    sys.exit(f"the software GPU did not load: {error!r}")
atexit.register(_fail_after_violations, os.getpid())
