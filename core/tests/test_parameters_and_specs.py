import traceback

import numpy as np
import pytest

import operanda
from operanda.plugin import (
    Operator,
    Parameter,
    build_chain,
    format_spec,
    integers,
    parse_spec,
    registered,
    size,
)


class Knobs(Operator):
    name = "knobs"
    parameters = (
        Parameter("Level", int, "How hard.", default=3, minimum=1, maximum=9, aliases=("clevel",)),
        Parameter("share", float, "How much.", positive=True),
        Parameter("stride", integers, "How far."),
        Parameter("mode", str, "Which way.", choices=("Fast", "Small")),
        Parameter("pin", int, "The secret.", secret=True),
    )

    def encode(self, array):
        return array.tobytes()

    def decode(self, payload, shape, dtype):
        return payload


@pytest.fixture(autouse=True)
def knobs():
    with registered(Knobs):
        yield


def settings(spec, **pairs):
    return operanda.get_operator(spec, **pairs).stages[0].settings


def test_keys_ignore_case_and_values_may_be_text_or_python():
    found = settings(" KNOBS : CLEVEL = 5 , stride=1,2,4, mode=small ", SHARE=np.float32(0.5))
    assert found.given == {"Level": 5, "stride": (1, 2, 4), "mode": "Small", "share": 0.5}
    assert settings("knobs:level=5", level=7)["Level"] == 7
    assert settings("knobs", share=" 1.0D-3 ")["share"] == 1e-3


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({"levle": 1}, "did you mean 'Level'"),
        ({"level": 10}, "from 1 to 9"),
        ({"level": 1.5}, "whole number"),
        ({"share": "0,001"}, "decimal point"),
        ({"share": "nan"}, "above 0"),
        ({"mode": "slow"}, "Fast, Small"),
        ({"level": 1, "clevel": 2}, "two values"),
    ],
)
def test_a_bad_pair_is_named_with_its_fix(pairs, message):
    with pytest.raises(operanda.ParameterError, match=message):
        settings("knobs", **pairs)


def test_an_unknown_key_is_a_warning_where_adios2_ignores_it():
    with pytest.warns(operanda.OperandaWarning, match="'colour'.*ignored"):
        build_chain([("knobs", {"colour": "red"})], lenient=True)


def test_a_secret_is_in_no_repr_block_or_traceback():
    chain = operanda.get_operator("knobs", pin=987654321)
    shown = repr(chain) + repr(chain.stages[0]) + str(chain.encode(np.zeros(1)))
    wrong = "987654321x"
    with pytest.raises(operanda.ParameterError) as caught:
        settings("knobs", pin=wrong)
    assert "987654321" not in shown + "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("value", ["1,2", "a,b=c", "it's", 'say "x"', " padded ", "", "C:\\key"])
def test_a_spec_reads_back(value):
    assert parse_spec(format_spec("op", {"k": value, "n": "1"})) == ("op", {"k": value, "n": "1"})


@pytest.mark.parametrize("spec", ["", ":a=1", "knobs:level", "knobs:mode='fast", "x" * 10**5])
def test_a_malformed_spec_is_refused(spec):
    with pytest.raises(operanda.Error):
        operanda.get_operator(spec)


def test_sizes():
    assert [size(text) for text in ("4096", "64Kb", "1.5 MiB")] == [4096, 2**16, 3 * 2**19]
