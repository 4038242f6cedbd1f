"""Reads all that a data set offers, by each way in. Only an `operanda.Error` is caught."""

import resource
import warnings
from contextlib import contextmanager

import numpy as np

import operanda
from operanda.plugin import Kind, open_reader

# A damaged shape may be vast, and is then a sparse array of which a corner will do.
_MOST_CELLS = 2**20
_FACTS = "Type", "Shape", "Min", "Max"


def cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))


class Survey:
    """`seen` has every fact that was given, and `alarms` every error and warning."""

    def __init__(self):
        self.seen, self.alarms = {}, []

    @contextmanager
    def trying(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", operanda.OperandaWarning)
            try:
                yield
            except operanda.Error as error:
                self.alarms.append(str(error))
        self.alarms += [str(w.message) for w in caught if w.category is operanda.OperandaWarning]

    def note(self, key, value):
        array = np.asarray(value)
        content = array.tolist() if array.dtype.kind in "OU" else array.tobytes()
        self.seen[key] = array.dtype.str, array.shape, content


def by_step_number(path):
    survey = Survey()
    with survey.trying(), open_reader(path, "bp") as reader:
        for step in range(reader.step_count()):
            with survey.trying():
                for name, value in reader.attributes(step).items():
                    survey.note((step, "@", name), value)
            with survey.trying():
                for name in reader.variables(step):
                    with survey.trying():
                        _read_variable(survey, reader, reader.variables(step)[name])
    return survey


def _read_variable(survey, reader, stored):
    key = stored.step, stored.name
    survey.note((*key, "shape"), stored.shape)
    survey.note((*key, "range"), stored.extremes() or ())
    if stored.kind is Kind.LOCAL_ARRAY:
        for block in range(stored.block_count):
            survey.note((*key, block), reader.read(stored, block=block))
    elif np.prod(stored.shape, dtype=float) > _MOST_CELLS:
        reader.read(stored, count=[min(n, 2) for n in stored.shape])
    else:
        survey.note(key, reader.read(stored))
        if stored.shape:
            survey.note((*key, "box"), reader.read(stored, [n // 2 for n in stored.shape]))
    for piece in range(len(stored.counts) if stored.sizes is not None else 0):
        reader.operators_of(stored, piece)


def by_name(path):
    survey = Survey()
    with survey.trying(), operanda.open(path, engine="bp") as data:
        with survey.trying():
            survey.note("names", data.attrs.get("names", ()))
        for name in data:
            for position, step in enumerate(data[name].steps):
                with survey.trying():
                    last = data[name][position, ..., -1:] if name == "large" else ()
                    survey.note((name, position), [step, *np.ravel(last)[:9].real.astype(float)])
    return survey


def streamed(path):
    survey = Survey()
    io = operanda.Adios().declare_io("survey")
    io.set_parameters({"WriterTimeoutSecs": 0.01})
    with survey.trying(), operanda.Stream(io, path, "r") as stream:
        for _ in stream.steps():
            step = stream.current_step()
            with survey.trying():
                for name, facts in stream.available_attributes().items():
                    survey.note((step, "@", name), facts["Value"])
            with survey.trying():
                for name, facts in stream.available_variables().items():
                    survey.note((step, name, "facts"), [facts.get(k, "") for k in _FACTS])
                    shape = stream.inquire_variable(name).shape()
                    if np.prod(shape, dtype=float) <= _MOST_CELLS:
                        with survey.trying():
                            survey.note((step, name), stream.read(name))
    return survey


WAYS = by_step_number, by_name, streamed
