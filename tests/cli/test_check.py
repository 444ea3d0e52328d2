import json
import struct
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import run


@pytest.fixture
def pair(tmp_path, rng, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = rng.standard_normal((6, 9), "f"), rng.standard_normal((9, 5), "f")
    np.savez("m.npz", a=a, b=b, c=a @ b, bt=b.T, x=b[:, 0], one=1.0, flags=a @ b > 0)
    return a, b


def test_a_right_product_exits_with_0(capsys, pair):
    assert run(capsys, "check", "m.npz:a", "m.npz:b", "m.npz:c")[:2] == (0, "The product passes the check.\n")
    assert run(capsys, "check", "m.npz:a", "m.npz:bt", "m.npz:c", "--transpose-b").code == 0


def test_a_wrong_product_exits_with_1_and_says_where(capsys, pair):
    c = np.matmul(*pair)
    c[4, 2] += 0.5
    c[1, 1] = np.nan
    np.save("c.npy", c)
    finished = run(capsys, "check", "m.npz:a", "m.npz:b", "c.npy")
    assert finished.code == 1 and "[4, 2]" in finished.out and "2 entries are wrong" in finished.out
    finished = run(capsys, "check", "m.npz:a", "m.npz:b", "c.npy", "--json")
    document = json.loads(finished.out)
    assert (finished.code, document["version"], document["right"]) == (1, 1, False)
    assert [(x["index"], x["error"]) for x in document["wrong"]] == [
        ([1, 1], "nan"),
        ([4, 2], pytest.approx(0.5, abs=1e-4)),
    ]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("m.npz:a m.npz:b none.npy", "none.npy"),
        ("m.npz:a m.npz:bt m.npz:c", "--transpose-b"),
        ("m.npz:a m.npz:b m.npz:a", "C is 6 × 9, but the product of A and B is 6 × 5"),
        ("m.npz:one m.npz:b m.npz:c", "single number"),
        ("m.npz:a m.npz:b m.npz:flags", "boolean"),
        ("m.npz:a m.npz:b m.npz:c --rtol 0", "rtol=0"),
    ],
)
def test_what_cannot_be_checked_exits_with_2(capsys, pair, names, message):
    finished = run(capsys, "check", *names.split())
    assert (finished.code, finished.out) == (2, "") and message in finished.err


def test_text_with_few_digits_needs_a_flag_and_says_so(capsys, pair):
    a, b = pair
    for name, x in ("a", a), ("x", b[:, 0]), ("y", a @ b[:, 0]):
        np.savetxt(f"{name}.csv", x, "%.9g", ",")
    finished = run(capsys, "check", "a.csv", "x.csv", "y.csv")
    assert finished.code == 1 and "--dtype or --rtol" in finished.err
    for flag in "--dtype=float32", "--rtol=1e-5":
        assert run(capsys, "check", "a.csv", "x.csv", "y.csv", flag).code == 0
    assert run(capsys, "check", "m.npz:a", "m.npz:x", "y.csv").code == 0


def test_a_bfloat16_file_is_held_to_its_own_precision(capsys, pair):
    upper = ((np.matmul(*pair).view("u4") + 0x8000) >> 16).astype("<u2")
    header = json.dumps({"c": {"dtype": "BF16", "shape": upper.shape, "data_offsets": [0, upper.nbytes]}})
    with open("c.safetensors", "wb") as file:
        file.write(struct.pack("<Q", len(header)) + header.encode() + upper.tobytes())
    assert run(capsys, "check", "m.npz:a", "m.npz:b", "c.safetensors").code == 0


@pytest.mark.parametrize("operand", "abc")
def test_each_table_has_its_own_flags_for_headings_and_labels(capsys, pair, operand):
    a, b = (x.astype("f8") for x in pair)
    for name, x in zip("abc", (a, b, a @ b), strict=True):
        rows = [[*map(repr, row)] for row in x.tolist()]
        if name == operand:
            years = [str(2001 + i) for i in range(x.shape[1] + 1)]
            rows = [years, *([str(i), *row] for i, row in enumerate(rows, 1))]
        Path(f"{name}.csv").write_text("\n".join(map(",".join, rows)))
    command = "check", "a.csv", "b.csv", "c.csv"
    finished = run(capsys, *command)
    assert finished.code == 2 and f"--header-{operand}" in finished.err
    assert run(capsys, *command, f"--header-{operand}", f"--labels-{operand}").code == 0
