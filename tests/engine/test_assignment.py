from hypothesis import given
from hypothesis import strategies as st

from gpucc import Entangled, PolyDot, Systematic, Uncoded
from gpucc.methods.coded.assignment import Assigner

codes = st.sampled_from([PolyDot(2, 2), Entangled(2, 1), Systematic((3, 1)), Systematic(1), Uncoded(2)])


@given(codes, st.data())
def test_a_lone_worker_reaches_the_threshold_whatever_the_others_lost(code, data):
    scheme = code._scheme
    points = list(scheme.points(code.threshold + 2))
    assigner, done = Assigner(scheme, points), set()
    for worker, returns in data.draw(st.lists(st.tuples(st.integers(1, 2), st.booleans()), max_size=12)):
        if len(done) < code.threshold:
            point = assigner.assign(worker, done, list, extra=False, remote=False)
            done |= {point} if returns else set()
    for _ in range(code.threshold + 1):
        if len(done) < code.threshold:
            done.add(assigner.assign(0, done, list, extra=False, remote=data.draw(st.booleans())))
    assert len(done) == code.threshold


def test_a_remote_workers_tiles_share_their_blocks():
    scheme = Systematic(4)._scheme
    assigner, tiles = Assigner(scheme, scheme.points(16)), {worker: [] for worker in range(4)}
    for worker in list(tiles) * 4:
        tiles[worker].append(scheme.tiles.get(assigner.assign(worker, (), list, extra=False, remote=True)))
    blocks_sent = sum(
        len({row for row, _ in held}) + len({column for _, column in held}) for held in tiles.values()
    )
    assert blocks_sent <= 18  # 16 at best, and 20 if they were dealt out in order
