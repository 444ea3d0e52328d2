import numpy as np
import pytest

import gpucc
from gpucc import Engine, Entangled, PolyDot, SimulatedWorker, Strassen, Systematic, Uncoded
from gpucc.devices import Buffer
from tests.engine.tools import DTYPES, Scripted, eventually, gaussian, healthy, run, slow, tolerance

CODES = [PolyDot(2, 2), Entangled(2, 2), Systematic(3), Uncoded(3), Strassen(1)]


def with_nan(outcome):
    outcome.product.array[0, 1, 2] = np.nan
    return outcome


def with_one_entry_off(outcome):
    outcome.product.array[0, 1, 2] += 1e-7
    return outcome


def with_a_row_missing(outcome):
    return outcome._replace(product=Buffer(outcome.product.array[:, 1:].copy(), outcome.product.device))


def with_the_wrong_type(outcome):
    return outcome._replace(product=Buffer(outcome.product.array.astype("float32"), outcome.product.device))


def with_a_liar(device, liar, code):
    # Without reinforcing, the job cannot do without the liar's share, however the threads are scheduled.
    workers = [*healthy(device, 2), liar]
    return Engine(workers, code=code, redundancy=1, policy="uniform", reinforce=False, verify=True)


@pytest.mark.parametrize("lie", [with_nan, with_one_entry_off, with_a_row_missing, with_the_wrong_type])
@pytest.mark.parametrize("code", CODES, ids=str)
def test_a_liar_is_caught_named_and_set_aside(device, rng, caplog, code, lie):
    pair = gaussian(rng, 90, 40, 90)
    with with_a_liar(device, Scripted(device, lie), code) as engine:
        report = run(engine, *pair)
        assert (report.verified, report.set_aside) == (True, (2,))
        assert "worker 2" in report.notes[0]
        eventually(lambda: [w.state for w in engine.stats().workers] == ["live", "live", "set aside"])
        assert run(engine, *pair).tasks_per_worker[2] == 0
    assert "is set aside" in caplog.text


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_simulated_liar_is_caught_in_every_type(device, rng, dtype):
    with with_a_liar(device, SimulatedWorker(device, corrupt_after=1, seed=0), PolyDot(1, 3)) as engine:
        assert run(engine, *gaussian(rng, 60, 30, 60, dtype)).set_aside == (2,)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_entry_off_by_twice_the_tolerance_is_detected(rng, dtype):
    a, b = gaussian(rng, 900, 128, 900, dtype)
    a, b = a / np.linalg.norm(a, axis=1, keepdims=True), b / np.linalg.norm(b, axis=0)

    def tamper(outcome):
        outcome.product.array[0, 5, 7] += 2 * tolerance(dtype)
        return outcome

    with with_a_liar("cpu", Scripted("cpu", tamper), Systematic(3)) as engine:
        assert run(engine, a, b).set_aside == (2,)


def test_two_liars_are_both_caught(rng):
    liars = [SimulatedWorker("cpu", corrupt_after=0, seed=seed) for seed in range(2)]
    settings = {"redundancy": 1, "policy": "uniform", "reinforce": False, "verify": True}
    with Engine([*liars, *slow("cpu", 1, 0.01, 2 * 20**3)], code=PolyDot(2, 2), **settings) as e:
        assert run(e, *gaussian(rng, 40, 40, 40)).set_aside == (0, 1)


def test_nothing_is_returned_if_every_worker_lies(device, rng):
    with (
        Engine([SimulatedWorker(device, corrupt_after=0)] * 2, code=PolyDot(1, 2), verify=True) as engine,
        pytest.raises(gpucc.WorkersLostError, match="set aside"),
    ):
        engine.matmul(*gaussian(rng, 20, 20, 20))


@pytest.mark.parametrize("code", CODES, ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_operands_raise_no_false_alarm(rng, code, dtype):
    a, b = gaussian(rng, 40, 3000, 40, dtype)
    graded = (10.0 ** rng.uniform(-6, 6, 3000)).astype(dtype)
    pairs = [
        (a, a.T),
        (abs(a), abs(b)),
        (a * graded, b / graded[:, None]),
        (a * 0, b),
        (a * 0 + 0.1, b * 0 + 0.3),
    ]
    with Engine(healthy("cpu", 3), code=code, redundancy=1.25, verify=True) as engine:
        assert [run(engine, *pair).set_aside for pair in pairs] == [()] * len(pairs)


def test_non_finite_operands_are_not_blamed_on_a_worker(device, rng):
    a, b = gaussian(rng, 20, 20, 20)
    a[3, 4], b[5, 6] = np.nan, np.inf
    with Engine(healthy(device, 2), code=Systematic(2), verify=True) as engine, np.errstate(invalid="ignore"):
        np.testing.assert_allclose(engine.matmul(a, b), a @ b, atol=1e-11)
        eventually(lambda: [worker.state for worker in engine.stats().workers] == ["live", "live"])
