from collections import Counter

from gpucc.benchmark import timeline
from gpucc.core.reports import TaskRecord


def test_a_recording_accounts_for_every_tile_of_every_job(tiny):
    recording = timeline.record()
    used = Counter(task.product for task in recording.tasks if task.fate == "used")
    assert len(used) == timeline.JOBS
    assert min(used.values()) >= timeline.CODE.threshold
    assert all(task.start <= task.end for task in recording.tasks)
    after_the_hang = sorted(used)[timeline.HANG_AFTER_JOBS :]
    assert not any(
        t.worker == 0 and t.product in after_the_hang and t.fate == "used" for t in recording.tasks
    )


def test_the_trace_has_a_named_track_for_each_worker_and_spans_in_microseconds():
    tasks = [
        TaskRecord(0, 7, 10.0, 10.5, "used", False),
        TaskRecord(1, 7, 10.25, 10.5, "used", True),
        TaskRecord(1, 7, 10.5, 11.0, "unused", True),
        TaskRecord(0, 8, 10.5, 12.0, "lost", False),
    ]
    events = timeline.chrome_trace(timeline.Recording("run", ["fast", "slow"], tasks))["traceEvents"]
    tracks = {event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"}
    assert [(tracks[e["tid"]], e["cat"], e["ts"], e["dur"]) for e in events if e["ph"] == "X"] == [
        ("fast", "used", 0, 500_000),
        ("slow", "reinforcing", 250_000, 250_000),
        ("slow", "purged", 500_000, 500_000),
        ("fast", "lost", 500_000, 1_500_000),
    ]
