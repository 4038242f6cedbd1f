"""The figures are DTLMod's own, or follow from its formulas."""

import itertools
import math

import numpy as np
import pytest

import operanda
from operanda_simulate import Compression, Machine, Variable


def square(**pairs):
    variable = Variable("var2D", (1000, 1000))
    variable.reduce(**pairs)
    return variable


@pytest.mark.parametrize(
    ("pairs", "ratio", "nbytes", "fidelity"),
    [
        ({"compression_ratio": 10}, 10, 800_000, 0.5),
        ({"compressor": "sz"}, 6.988594, 1_144_723, 0.5),
        ({"compressor": "sz", "accuracy": "1e-6"}, 2.001658, 3_996_688, 1),
        ({"compressor": "sz", "accuracy": 0.1}, 16.083843, 497_394, 1 / 6),
        ({"compressor": "sz", "accuracy": 1e-9}, 1, 8_000_000, 1),
        ({"compressor": "sz", "data_smoothness": 0.9}, 9.784032, 817_659, 0.5),
        ({"compressor": "zfp"}, 5.836336, 1_370_724, 0.5),
        ({"compressor": "zfp", "accuracy": 1e-6}, 3.057583, 2_616_447, 1),
        ({"compressor": "zfp", "accuracy": 5}, 64, 125_000, 0),
        ({"compressor": "zfp", "compression_ratio": 2}, 2, 4_000_000, 0.5),
    ],
)
def test_profiles(pairs, ratio, nbytes, fidelity):
    variable = square(**pairs)
    assert variable.published.ratio == pytest.approx(ratio, abs=1e-6)
    assert variable.put() == variable.get() == (nbytes, 1e6)
    assert (variable.reduced_shape, variable.fidelity) == ((1000, 1000), pytest.approx(fidelity))


@pytest.mark.parametrize(
    ("accuracy", "ratio"), [(1e-3, 7.224674), (1e-6, 12.578888), (0.1, 3), (10, 1)]
)
def test_the_older_sz_formula(accuracy, ratio):
    older = Compression("sz", accuracy=accuracy, sz_formula="older")
    assert older.ratio == pytest.approx(ratio, abs=1e-6)


def test_each_side_pays_its_own_cost_for_its_own_elements():
    variable = square(
        compression_ratio=10, compression_cost_per_element=5, decompression_cost_per_element=2
    )
    assert (variable.put().flops, variable.get().flops) == (5e6, 2e6)
    assert variable.put((0, 0), (1, 3)) == (3, 15)
    assert variable.get((0, 0), (10, 10), transactions=3) == (240, 600)


def test_variation_is_bounded_repeatable_and_wide():
    method = Compression(compression_ratio=10, ratio_variability=0.3)
    ratios = [method.ratio_in("var2D", transaction) for transaction in range(1, 201)]
    assert 7 <= min(ratios) < 7.2 and 12.8 < max(ratios) <= 13
    assert ratios[0] == pytest.approx(9.388)
    assert ratios[0] != method.ratio_in("other", 1)
    wild = Compression(compression_ratio=1.1, ratio_variability=5)
    assert min(wild.ratio_in("x", transaction) for transaction in range(20)) == 1


def test_an_update_changes_only_the_keys_given_and_a_refused_one_nothing():
    variable = square(compressor="sz", compression_cost_per_element=5)
    variable.reduce(accuracy=1e-6)
    assert variable.put() == (3_996_688, 5e6)
    with pytest.raises(operanda.ParameterError):
        variable.reduce(accuracy=0.1, compressor="fixed")
    assert variable.put() == (3_996_688, 5e6)
    variable.reduce(stride="2,2", cost_per_element=3)
    variable.reduce(stride="4,4")
    assert variable.put() == (250 * 250 * 8, 3e6)


def test_decimation():
    cube = Variable("cube", (640,) * 3)
    cube.reduce(stride="1,2,4")
    assert (cube.reduced_shape, cube.fidelity) == ((640, 320, 160), 1 / 8)
    assert cube.get() == (262_144_000, 0)
    cube.reduce(stride=(2, 2, 2), interpolation="quadratic")
    assert cube.put().flops == 1_048_576_000
    plane = Variable("plane", (20000, 20000))
    plane.reduce(stride="2,2")
    assert plane.put((0, 10000), (20000, 10000)).nbytes == 400_000_000
    line = Variable("line", (10,))
    line.reduce(stride=3)
    boxes = [line.published.box([start], [count]) for start, count in [(0, 4), (4, 2), (6, 4)]]
    assert boxes == [((0,), (2,)), ((2,), (0,)), ((2,), (2,))]


def test_a_subscriber_may_only_decimate_and_only_what_is_whole():
    plane = Variable("plane", (20000, 20000))
    with pytest.raises(operanda.ParameterError, match="only a publisher"):
        plane.reduce_on_read(compression_ratio=2)
    plane.reduce_on_read(stride="2,2")
    assert (plane.put(), plane.get()) == ((3_200_000_000, 0), (800_000_000, 4e8))
    for pairs in ({"stride": "2,2"}, {"compressor": "zfp"}):
        with pytest.raises(operanda.ParameterError, match="already reduced"):
            square(**pairs).reduce_on_read(stride="2,2")


@pytest.mark.parametrize(
    "pairs",
    [
        {},
        {"compression_ratio": 0.5},
        {"compression_ratio": "inf"},
        {"compressor": "gzip"},
        {"compressor": "sz", "acuracy": 1},
        {"compressor": "sz", "accuracy": 0},
        {"compressor": "sz", "data_smoothness": 2},
        {"compressor": "sz", "stride": "2,2"},
        {"stride": "2"},
        {"stride": "1,0"},
        {"stride": "1,-1"},
        {"interpolation": "linear"},
        {"stride": "2,2", "interpolation": "cubic"},
    ],
)
def test_bad_pairs(pairs):
    with pytest.raises(operanda.ParameterError):
        square(**pairs)


@pytest.mark.parametrize("pairs", [{"compression_ratio": 7}, {"stride": "3,4"}])
def test_ranks_cost_what_their_blocks_do_one_by_one(pairs):
    variable = Variable("T", (101, 50))
    variable.reduce(**pairs)
    cuts = np.array_split(range(101), 6), np.array_split(range(50), 2)
    blocks = [variable.put([a[0], b[0]], [len(a), len(b)]) for a, b in itertools.product(*cuts)]
    cost = Machine(bandwidth=100, speed=10, ranks=12).step([variable])
    assert cost.stored_bytes == sum(block.nbytes for block in blocks)
    assert cost.seconds == max(block.flops for block in blocks) / 10 + cost.stored_bytes / 100


@pytest.mark.parametrize("ranks", [1, 99_991, 100_000])
def test_at_the_break_even_bandwidth_reduction_gains_nothing(ranks):
    variable = Variable("T", (4000,) * 3)
    variable.reduce(compressor="zfp", compression_cost_per_element=50)
    cost = Machine(ranks=ranks).step([variable])
    assert cost.reduce_seconds == pytest.approx(50 * 4000**3 / ranks / 1e9, rel=0.05)
    level = Machine(cost.break_even, ranks=ranks).step([variable])
    assert math.isclose(level.seconds, level.plain_seconds, rel_tol=1e-6)
