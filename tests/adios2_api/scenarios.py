"""Programs that must behave alike under adios2 and Operanda.

    scenarios.py MODULE write            runs the writing ones in the current folder
    scenarios.py MODULE read FOLDER...   runs the reading ones on each folder's files

It prints what each `see` gave or raised, as JSON. Nothing here may crash the wheel.
"""

# ruff: noqa: B023 - `see` calls its function at once
import contextlib
import enum
import importlib
import json
import linecache
import sys
from pathlib import Path

import numpy as np

WRITING, READING = {}, {}
TYPES = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"]
CLASSES = ("Variable", "Attribute", "Engine", "IO", "Operator", "Stream", "Adios", "ADIOS")
REFERENCE = Path(__file__).resolve().parents[1] / "data" / "reference"
seen = []


def writing(scenario):
    return WRITING.setdefault(scenario.__name__, scenario)


def reading(scenario):
    return READING.setdefault(scenario.__name__, scenario)


def plain(value):
    """`value` with its exact types, in a form that JSON holds."""
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic):
        return [kind is np.ndarray, value.dtype.str, value.shape, repr(value.tolist())]
    if isinstance(value, enum.Enum):
        return [repr(value), str(value), value.value]
    if kind in (list, tuple):
        return [kind.__name__, *map(plain, value)]
    if kind is dict:
        return ["dict", *([key, plain(item)] for key, item in value.items())]
    for base in kind.__mro__:
        if base.__name__ in CLASSES:
            return [base.__name__, bool(value)]
    return [kind.__name__, repr(value)]


def see(call):
    line = call.__code__.co_firstlineno
    entry = {"line": f"{line}: {linecache.getline(__file__, line).strip()}"}
    try:
        entry["gave"] = plain(call())
    except Exception as error:
        entry["raised"] = [f"{k.__module__}.{k.__name__}" for k in type(error).__mro__]
        entry["message"] = str(error)
    seen.append(entry)


def facts(v):
    geometry = v.shape(), v.start(), v.count(), v.shape_id(), v.single_value(), v.selection_size()
    return v.name(), v.type(), v.sizeof(), *geometry, v.steps(), v.steps_start(), v.block_id()


def field(step):
    return np.arange(12.0).reshape(3, 4) / 7 + step


def fresh(adios2, path, *arguments, **named):
    with adios2.FileReader(path) as reader:
        return reader.read(*arguments, **named)


@writing
def constants(adios2):
    for name in ("Mode", "StepMode", "StepStatus", "DerivedVarType"):
        see(lambda: list(getattr(adios2, name)))
    for name in dir(adios2.bindings):
        value = getattr(adios2.bindings, name)
        if isinstance(value, enum.Enum | int | float) and name != "is_built_with_mpi":
            see(lambda: (name, value))
    see(lambda: (adios2.JoinedDim, adios2.LocalValueDim, adios2.Stream.DEFAULT_TIMEOUT_SEC))
    see(lambda: adios2.Accuracy(0.5, 2.0, True))
    for mode in ("w", "a", "r", "rra", "x"):
        see(lambda: adios2.string_to_mode(mode))
    for name in ("char", "uint16_t", "int64_t", "float", "double", "complex", "nothing"):
        see(lambda: adios2.type_adios_to_numpy(name))


@writing
def every_shape(adios2):
    with adios2.Stream("shapes.bp", "w") as s:
        see(lambda: (s, repr(s), s.mode, s.io, s.adios, s.engine, s.step_status(), s.loop_index()))
        see(lambda: (s.io.engine_type(), s.engine.impl.Type(), s.engine.impl.Name()))
        local = s.io.define_variable("rank", 1, [adios2.LocalValueDim])
        joined = s.io.define_variable("joined", np.zeros(1), [adios2.JoinedDim, 2], [], [1, 2])
        for _ in s.steps(4):
            k = s.current_step()
            see(lambda: (k, s.loop_index(), s.step_status(), s.engine.between_step_pairs()))
            s.write("field", field(k))
            s.write("time", k + 0.1234567891)
            s.write("count", np.array(7 * k, np.int32))
            s.write("label", f"step {k} °")
            s.write("list", [k, 2, 3])
            s.write("halves", np.full(2, k, "f4"), [6], [0], [2])
            s.write("halves", np.full(2, -k, "f4"), [6], [4], [2])
            s.write("growing", np.arange(k + 1), [k + 1], [0], [k + 1])
            s.write(local, 10 + k)
            for rows in (1, 2):
                joined.set_selection([[], [rows, 2]])
                s.write(joined, np.full((rows, 2), float(rows)))
            if k != 2:
                s.write("local", np.full(3 + k, float(k)), [], [], [3 + k])
                s.write("local", np.arange(2.0), [], [], [2])
            if k == 1:
                s.write("once", 5)
                s.write_attribute("late", "from step 1")
            s.write_attribute("units", "K", "field")
        see(lambda: (s.current_step(), s.step_status(), s.engine.between_step_pairs()))
        see(lambda: s.available_variables())
        for name in ("field", "time", "count", "label", "halves", "rank", "local"):
            see(lambda: facts(s.inquire_variable(name)))


@writing
def every_type(adios2):
    with adios2.Stream("types.bp", "w") as s:
        for dtype in TYPES:
            s.write(f"array {dtype}", np.array([65, 100, 70], dtype))
            s.write(f"value {dtype}", np.array(66, dtype))
        s.write("python", 1 + 2j)
        s.write("large", np.array([-1.5e300, 1e-300]))
        see(lambda: s.available_variables())
        see(lambda: s.write("bad", np.array([True])))
        see(lambda: s.write("bad", np.zeros(2, np.float16)))
        see(lambda: s.write("bad", {"a": 1}))


@writing
def attributes(adios2):
    values = ["", [""], ["x"], ["a", "", "b"], [], 'say "so"', 1, True, 0.1234567891, 1 - 2j]
    values += [[1, 2], [0.5, 1e20], [1j, 2j], (1, 2), np.ones((2, 2)), np.float32(1.5)]
    values += [np.array(content, dtype) for dtype in TYPES[1:] for content in (65, [65, 66])]
    with adios2.Stream("attributes.bp", "w") as s:
        for number, value in enumerate(values):
            a = s.io.define_attribute(f"a{number}", value)
            see(lambda: (a.name(), a.type(), a.single_value(), a == s.inquire_attribute(a.name())))
            see(lambda: a.data())
            see(lambda: a.data_string())
        s.write("T", 1.0)
        s.write_attribute("units", "K", "T")
        s.write_attribute("range", [0.0, 1.0], "T", "::")
        see(lambda: s.io.define_attribute("a6", 1).data())
        see(lambda: s.io.define_attribute("a6", 2))
        see(lambda: s.io.define_attribute("a6", "text"))
        see(lambda: s.io.define_attribute("units", "K", "absent"))
        see(lambda: s.io.define_attribute("nothing", None))
        see(lambda: s.available_attributes())
        see(lambda: (s.available_attributes("T"), s.available_attributes("T", "::")))
    with adios2.Stream("only-attributes.bp", "w") as s:
        s.write_attribute("none", [])
        s.write_attribute("speed", "m/s")
    with adios2.Stream("empty.bp", "w"):
        pass


@writing
def objects(adios2):
    adios = adios2.Adios()
    io = adios.declare_io("one")
    see(lambda: (io == adios.at_io("one"), io == adios.declare_io("two"), io.adios() is adios))
    see(lambda: adios.declare_io("one"))
    see(lambda: adios.at_io("three"))
    adios.remove_io("two")
    see(lambda: adios.at_io("two"))
    io.set_parameter("StatsLevel", "1")
    io.set_parameters({"Profile": "Off", "AsyncOpen": "false"})
    see(lambda: (io.parameters(), io.engine_type(), io.add_transport("File", {"Library": "posix"})))
    operator = adios.define_operator("plain", "null", {"b": "1", "a": "2"})
    operator.set_parameter("c", "3")
    see(lambda: (operator.get_parameters(), operator == adios.inquire_operator("plain")))
    see(lambda: adios.define_operator("plain", "null"))
    see(lambda: adios.define_operator("other", "no-such-operator"))
    v = io.define_variable("v", np.zeros(1), [4], [0], [4])
    see(lambda: v.add_operation(adios.define_operator("bare", "null")))
    see(lambda: [(o.Type(), o.Parameters()) for o in v.operations()])
    v.remove_operations()
    v.set_accuracy(0.5, 2.0, True)
    see(lambda: (v.operations(), v.get_accuracy(), v.impl.GetAccuracyRequested()))
    see(lambda: (v == io.inquire_variable("v"), v == "v", io.inquire_variable("w")))
    io.define_attribute("first", 1)
    io.define_attribute("second", np.array([65], "i1"))
    see(lambda: (io.remove_attribute("first"), io.available_attributes()))
    see(lambda: (io.remove_all_attributes(), io.inquire_attribute("second")))
    io.remove_variable("v")
    see(lambda: io.available_variables())
    io.set_engine("no-such-engine")
    see(lambda: (io.engine_type(), adios.flush_all()))
    see(lambda: io.open("never.bp", adios2.Mode.Write))
    io.set_engine("NULL")
    with io.open("never.bp", adios2.Mode.Write) as engine:
        see(lambda: (engine.impl.Type(), engine.begin_step(), engine.end_step()))
    with io.open("never.bp", adios2.Mode.Read) as engine:
        see(lambda: (engine.impl.Type(), engine.begin_step(), Path("never.bp").exists()))
    adios.remove_all_ios()
    see(lambda: adios.at_io("one"))
    see(lambda: adios2.Adios("absent.xml"))


@writing
def definitions(adios2):
    io = adios2.Adios().declare_io("io")
    joined, local = adios2.JoinedDim, adios2.LocalValueDim
    forms = [([], [], []), ([4], [1], [2]), ([4], [], []), ([], [], [2]), ([local], [], [])]
    forms += [([4], [0], [5]), ([4], [5], [1]), ([4], [0], []), ([4, 4], [0], [4]), ([], [0], [1])]
    forms += [([joined, joined], [], [1, 1]), ([joined], [1], [1]), ([local, 2], [], [])]
    forms += [([-1], [], []), ([1.5], [], []), (np.array([4]), (0,), range(4, 5))]
    for number, form in enumerate(forms):
        see(lambda: facts(io.define_variable(f"v{number}", np.zeros(1, "u2"), *form)))
    for number, content in enumerate([None, "", 1, 1.0, 1j, [1.0], np.complex64(1), object()]):
        see(lambda: facts(io.define_variable(f"t{number}", content)))
    see(lambda: io.define_variable("v0", 1))
    see(lambda: io.define_variable("c", 1, [4], [], [], True))
    io.define_variable("fixed", 1, [4], [0], [4], True)
    for name in ("v0", "v1", "v3", "t0", "fixed"):
        v = io.inquire_variable(name)
        see(lambda: (v.set_shape([8]), v.shape()))
        see(lambda: v.set_shape([8, 8]))
        see(lambda: (v.set_selection([[2], [3]]), v.start(), v.count()))
        see(lambda: v.set_step_selection([0, 0]))
    see(lambda: io.inquire_variable("v1").set_selection([[0, 0], [1, 1]]))
    see(lambda: io.inquire_variable("v1").set_selection([0, 1]))
    io.remove_all_variables()
    see(lambda: io.available_variables())


@writing
def puts(adios2):
    io = adios2.Adios().declare_io("io")
    v = io.define_variable("v", np.zeros(1), [2, 3], [0, 0], [2, 3])
    unplaced = io.define_variable("unplaced", np.zeros(1), [4])
    particles = io.define_variable("particles", np.zeros(1), [], [], [2])
    text, number = io.define_variable("text"), io.define_variable("number", 1)
    engine = io.open("puts.bp", adios2.Mode.Write)
    see(lambda: io.open("puts.bp", adios2.Mode.Write))
    see(lambda: engine.end_step())
    for step, mode in enumerate([adios2.Mode.Sync, adios2.Mode.Deferred]):
        see(lambda: engine.begin_step())
        see(lambda: engine.begin_step())
        data = np.arange(6.0) + step
        see(lambda: engine.put(v, data, mode))
        see(lambda: (engine.perform_puts(), engine.perform_data_write(), engine.flush()))
        data[:] = -1
        see(lambda: engine.put(particles, np.arange(5.0), adios2.Mode.Sync))
        see(lambda: (engine.put(text, "words"), engine.put(number, [step])))
        see(lambda: engine.put(number, "words"))
        see(lambda: engine.put(unplaced, np.zeros(4)))
        see(lambda: engine.get(v, data))
        see(lambda: (engine.lock_writer_definitions(), engine.end_step(), engine.current_step()))
    see(lambda: engine.steps())
    see(lambda: engine.blocks_info("v", 0))
    see(lambda: engine.get_metadata())
    engine.close()
    see(lambda: bool(engine.impl))
    see(lambda: engine.begin_step())
    see(lambda: engine.put(v, data))
    see(lambda: engine.close())


@writing
def appending(adios2):
    for mode in "waa":
        with adios2.Stream("appended.bp", mode) as s:
            for _ in s.steps(2):
                see(lambda: (s.current_step(), s.loop_index()))
                s.write("n", np.full(4, s.current_step(), np.int32))
    io = adios2.Adios().declare_io("io")
    io.set_parameter("AppendAfterSteps", "-3")
    with adios2.Stream(io, "appended.bp", "a") as s:
        s.write("n", np.full(4, 99, np.int32))
        s.write("new", 1.0)
    with adios2.Stream("appended-to-nothing.bp", "a") as s:
        s.write("n", 1)


@writing
def wrong_calls_on_a_writer(adios2):
    see(lambda: adios2.Stream("x.bp", "x"))
    s = adios2.Stream("x.bp", mode="w")
    see(lambda: s.steps())
    see(lambda: s.num_steps())
    see(lambda: s.all_blocks_info("v"))
    see(lambda: (s.begin_step(), s.begin_step()))
    see(lambda: facts(s.define_variable("text")))
    s.write("v", np.zeros(2))
    see(lambda: s.read("v"))
    see(lambda: s.write("v", np.zeros((2, 2)), [2, 2], [0, 0], [2, 2]))
    see(lambda: s.write("w", np.zeros(2), [2]))
    see(lambda: s.read_attribute("absent"))
    s.close()
    see(lambda: s.write("v", np.zeros(2)))
    see(lambda: s.begin_step())


@writing
def config_files(adios2):
    Path("run.xml").write_text(
        """<?xml version="1.0"?><adios-config>
        <io name="kept"><engine type="BPFile"><parameter key="StatsLevel" value="1"/></engine>
          <transport type="File"><parameter key="Library" value="posix"/></transport></io>
        <io name="dropped"><engine type="NullCore"/></io>
        <io name="unused"><engine type="no-such-engine"/></io></adios-config>"""
    )
    Path("run.yaml").write_text(
        "- IO: kept\n  Engine: {Type: BP5, StatsLevel: 1}\n"
        "- IO: dropped\n  Engine: {Type: 'NULL'}\n- IO: unused\n  Engine: {Type: no-such-engine}\n"
    )
    for config in ("run.xml", "run.yaml"):
        adios = adios2.Adios(config)
        see(lambda: adios.at_io("kept"))
        for name in ("kept", "dropped", "other"):
            io = adios.declare_io(name)
            with adios2.Stream(io, f"{name}-{config}.bp", "w") as s:
                s.write("v", np.ones(2))
            see(lambda: (io.engine_type(), io.parameters(), Path(f"{name}-{config}.bp").exists()))
        io = adios.declare_io("unused")
        see(lambda: io.open("unused.bp", adios2.Mode.Write))


@writing
def low_level_writing(adios2):
    b = adios2.bindings
    adios = b.ADIOS()
    io = adios.DeclareIO("io")
    io.SetEngine("BP5")
    io.SetParameters({"StatsLevel": "1"})
    see(
        lambda: (adios, adios.AtIO("io"), io.EngineType(), io.Parameters(), io.AddTransport("File"))
    )
    v = io.DefineVariable("v", np.zeros(1), [4], [0], [4], b.ConstantDims)
    text, n = io.DefineVariable("text"), io.DefineVariable("n", value=1)
    a = io.DefineAttribute("units", "m", "v")
    see(lambda: (a.Name(), a.Type(), a.SingleValue(), a.DataString()))
    see(lambda: io.DefineAttribute("one", 1.5).Data())
    see(lambda: io.DefineAttribute("two", ints=[1, 2]).Data())
    see(lambda: (io.InquireVariable("absent"), io.InquireAttribute("absent")))
    see(lambda: io.InquireVariable("absent").Name())
    io.DefineVariable("spare")
    see(lambda: (io.RemoveVariable("spare"), io.RemoveVariable("spare"), io.RemoveAttribute("x")))
    operator = adios.DefineOperator("o", "null", {})
    see(lambda: (operator, operator.Type(), operator.SetParameter("a", "b"), operator.Parameters()))
    engine = io.Open("low.bp", b.Mode.Write)
    for step in range(2):
        see(lambda: (engine.BeginStep(b.StepMode.Append), engine.BetweenStepPairs()))
        engine.Put(v, np.arange(4.0) + step, b.Mode.Sync)
        engine.Put(text, "words")
        engine.Put(n, [step])
        see(lambda: (engine.PerformPuts(), engine.EndStep(), engine.CurrentStep()))
    see(lambda: (engine.Flush(-1), io.FlushAll(), adios.FlushAll(), engine.Close(), engine))
    see(lambda: (adios.RemoveIO("io"), adios.RemoveIO("io")))


@reading
def step_by_step(adios2):
    with adios2.Stream("shapes.bp", "r") as s:
        see(lambda: (s.available_variables(), s.available_attributes(), s.inquire_variable("time")))
        see(lambda: (s.current_step(), s.num_steps(), s.engine.impl.Type()))
        see(lambda: s.read("time"))
        see(lambda: s.end_step())
        for _ in s.steps():
            see(lambda: (s.current_step(), s.loop_index(), s.step_status(), s.begin_step()))
            see(lambda: (s.available_variables(), s.available_attributes()))
            for name in s.available_variables():
                see(lambda: facts(s.inquire_variable(name)))
                see(lambda: s.engine.blocks_info(name, s.current_step()))
                see(lambda: s.read(name))
            see(lambda: s.read("local", block_id=1))
            see(lambda: s.read("field", [1, 1], [2, 2]))
            see(lambda: s.read("field"))
            see(lambda: s.read("once"))
            see(lambda: (s.minmax("halves"), s.minmax("label"), s.minmax("absent")))
            see(lambda: s.all_blocks_info("halves"))
            see(lambda: s.minmax("halves", 0))
            see(lambda: s.read("time", step_selection=[0, 1]))
            see(lambda: s.inquire_variable("field").shape(0))
        see(lambda: (s.current_step(), s.step_status(), s.begin_step(), s.begin_step(timeout=0.0)))
        see(lambda: s.steps())
        see(lambda: s.write("time", 1.0))
    with adios2.Stream("shapes.bp", "r") as s:
        see(lambda: [step.read("count") for step in s.steps(2)])
        see(lambda: (s.begin_step(), s.read("count"), s.end_step(), s.read("count")))
    with adios2.Stream("shapes.bp", "r") as s:
        see(lambda: [step.read("label") for step in s])


@reading
def random_access(adios2):
    with adios2.FileReader("shapes.bp") as f:
        see(lambda: (repr(f), f.mode, f.num_steps(), f.current_step(), f.available_attributes()))
        see(lambda: f.available_variables())
        for name in f.available_variables():
            see(lambda: facts(f.inquire_variable(name)))
            see(lambda: f.all_blocks_info(name)[: f.inquire_variable(name).steps()])
            see(lambda: f.read(name))
        see(lambda: [f.inquire_variable("growing").shape(step) for step in range(4)])
        see(lambda: f.all_blocks_info("absent"))
        see(
            lambda: (f.minmax("halves"), f.minmax("halves", 2), f.minmax("count"), f.minmax("rank"))
        )
        see(lambda: f.minmax("local", block_info_list=f.all_blocks_info("local")[:2]))
        see(lambda: (f.read("field", [0, 1], [1, 2]), f.read("field", step_selection=[2, 1])))
        see(lambda: f.read("absent"))
        see(lambda: f.steps())
        see(lambda: f.begin_step())
        see(lambda: f.end_step())
        metadata = f.get_metadata()
    with adios2.FileReader(metadata, "shapes.bp") as f:
        see(lambda: (type(metadata), f.read("field", step_selection=[3, 1])))
    see(lambda: adios2.FileReader("absent.bp"))
    see(lambda: adios2.Stream("absent.bp", "r"))


@reading
def selections(adios2):
    for name, selection in [
        ("field", {"start": [1, 2], "count": [2, 2]}),
        ("field", {"start": [1, 2], "count": [2, 2], "step_selection": [1, 3]}),
        ("field", {"step_selection": [0, 4]}),
        ("field", {"step_selection": [3, 2]}),
        ("field", {"step_selection": [0, 0]}),
        ("field", {"start": [1], "count": [1]}),
        ("field", {"start": [1, 1]}),
        ("field", {"block_id": 1}),
        ("halves", {"start": [1], "count": [4], "step_selection": [3, 1]}),
        ("halves", {"block_id": 1, "step_selection": [1, 1]}),
        ("count", {"step_selection": [0, 4]}),
        ("count", {"step_selection": [2, 1]}),
        ("count", {"start": [0], "count": [1]}),
        ("label", {"step_selection": [2, 1]}),
        ("rank", {"step_selection": [1, 2]}),
        ("joined", {"block_id": 1}),
        ("joined", {"start": [0, 1], "count": [2, 1]}),
        ("local", {"block_id": 0, "step_selection": [2, 1]}),
        ("local", {"block_id": 1, "start": [1], "count": [1]}),
        ("local", {"block_id": 2}),
        ("growing", {"start": [1], "count": [2], "step_selection": [3, 1]}),
    ]:
        see(lambda: (name, selection, fresh(adios2, "shapes.bp", name, **selection)))


@reading
def buffers(adios2):
    with adios2.FileReader("shapes.bp") as f:
        v, engine = f.inquire_variable("field"), f.engine
        for shape in [(3, 4), (12,), (20,)]:
            out = np.full(shape, -1.0)
            see(lambda: (engine.get(v, out), out))
            see(lambda: (f.read_in_buffer("field", out), out))
        see(lambda: engine.get(v, np.zeros(12, "f4")))
        see(lambda: f.read_in_buffer(v, np.zeros(12, "f4")))
        see(lambda: f.read_in_buffer("time", 1.0))
        see(lambda: engine.get(v))
        see(lambda: engine.get(f.inquire_variable("label")))
        gaps = np.full(6, 9, "f4")
        see(lambda: (f.read_in_buffer("halves", gaps, step_selection=[1, 1]), gaps))
        rows = np.zeros((2, 4))
        for row in range(2):
            v.set_selection([[row + 1, 0], [1, 4]])
            engine.get(v, rows[row], adios2.Mode.Deferred)
        see(lambda: rows.copy())
        see(lambda: (engine.perform_gets(), engine.lock_reader_selections(), rows))
        later = f.read("joined", block_id=1, defer_read=True)
        see(lambda: (later.copy(), f.read_complete(), later))
        count, values = f.inquire_variable("count"), np.zeros(3, "i4")
        count.set_step_selection([1, 3])
        see(lambda: (engine.get(count, values), values, count.selection_size()))
    with adios2.Stream("shapes.bp", "r") as s:
        see(lambda: [s.read("field", [0, 0], [1, 2], defer_read=True) for _ in s.steps()])


@reading
def types_and_attributes(adios2):
    with adios2.FileReader("types.bp") as f:
        see(lambda: f.available_variables())
        for name, description in f.available_variables().items():
            if description["Type"] != "float complex":
                see(lambda: (name, f.read(name)))
            if description["Type"] not in ("int8_t", "uint8_t"):
                see(lambda: (name, f.engine.blocks_info(name, 0)))
        see(lambda: f.minmax("array c16"))
    for path in ("attributes.bp", "only-attributes.bp", "empty.bp"):
        with adios2.FileReader(path) as f:
            see(lambda: (f.num_steps(), f.available_attributes()))
            for name in f.available_attributes():
                see(lambda: (name, f.read_attribute(name), f.inquire_attribute(name).type()))
                see(lambda: f.read_attribute_string(name))
            see(lambda: f.read_attribute("units", "T"))
            see(lambda: f.read_attribute("range", "T", "::"))


@reading
def what_was_put_and_appended(adios2):
    for path in ("puts.bp", "appended.bp", "appended-to-nothing.bp", "kept-run.xml.bp"):
        with adios2.Stream(path, "r") as s:
            for _ in s.steps():
                see(lambda: {name: s.read(name) for name in s.available_variables()})


@reading
def older_formats_need_no_steps(adios2):
    for name in ("bp3-shapes.bp", "bp4-shapes.bp"):
        with adios2.Stream(str(REFERENCE / name), "r") as s:
            see(lambda: (list(s.available_variables()), s.available_attributes(), s.num_steps()))
            see(lambda: (s.read("time"), s.read("global/float64")))
            v = s.inquire_variable("global/int32")
            see(lambda: (v.steps(), v.set_step_selection([1, 2]), s.read(v)))
        with adios2.Stream(str(REFERENCE / name), "r") as s:
            see(lambda: [(s.read("time"), list(s.available_variables())) for _ in s.steps()])


@reading
def low_level_reading(adios2):
    b = adios2.bindings
    adios = b.ADIOS()
    io = adios.DeclareIO("io")
    engine = io.Open("low.bp", b.Mode.Read)
    while engine.BeginStep(b.StepMode.Read, 1.0) == b.StepStatus.OK:
        v, out = io.InquireVariable("v"), np.zeros(2)
        v.SetSelection(([1], [2]))
        see(lambda: (v.Name(), v.Type(), v.Sizeof(), v.ShapeID(), v.Shape(), v.Start(), v.Count()))
        see(lambda: (v.Steps(), v.StepsStart(), v.BlockID(), v.SingleValue(), v.SelectionSize()))
        see(lambda: (engine.Get(v, out), engine.PerformGets(), out, engine.BlocksInfo("v", 0)))
        see(lambda: engine.Get(io.InquireVariable("text"), b.Mode.Sync))
        see(lambda: (io.AvailableVariables(), io.AvailableAttributes("v"), engine.Steps()))
        see(lambda: io.InquireAttribute("units", "v").DataString())
        engine.EndStep()
    engine.Close()


def run(scenarios, adios2):
    results = {}
    for name, scenario in scenarios.items():
        scenario(adios2)
        results[name] = seen.copy()
        seen.clear()
    return results


def main(module, verb, *folders):
    adios2 = importlib.import_module(module)
    if verb == "write":
        return run(WRITING, adios2)
    results = []
    for folder in folders:
        with contextlib.chdir(folder):
            results.append(run(READING, adios2))
    return results


if __name__ == "__main__":
    print("\n" + json.dumps(main(*sys.argv[1:])))
