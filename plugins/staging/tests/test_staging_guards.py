"""Who may connect, and what happens to messages of the wrong form. All on this test's own ports."""

import json
import random
import socket
import stat

import numpy as np
import pytest
import zmq

import operanda
from operanda.plugin import (
    JOINED,
    Arrival,
    FallbackWarnings,
    Kind,
    as_attribute,
    make_block,
    open_reader,
    open_writer,
)
from operanda_staging import _contact, _manifest, _wire
from operanda_staging._draft import Draft
from operanda_staging._keys import create_certificates
from operanda_staging._server import Server

ALONE = {"RendezvousReaderCount": 0}


@pytest.fixture
def name(tmp_path):
    return str(tmp_path / "run")


@pytest.fixture
def no_network(monkeypatch):
    """Fails the test before any socket is made or name looked up, should a guard not hold."""

    def forbidden(*args, **options):
        pytest.fail("a socket was about to be used")

    monkeypatch.setattr(zmq.Context, "socket", forbidden)
    for function in "socket", "getaddrinfo", "gethostbyname":
        monkeypatch.setattr(socket, function, forbidden)


@pytest.fixture
def keys(tmp_path):
    return {who: create_certificates(str(tmp_path / who)) for who in ("writer", "reader", "other")}


def write_step(writer):
    writer.begin_step()
    writer.put(make_block("a", "i8", (4,)), np.arange(4))
    writer.end_step()


def read_step(name, **pairs):
    with open_reader(name, "staging", {"OpenTimeoutSecs": 0, **pairs}, streaming=True) as reader:
        assert reader.wait(0, 100) is Arrival.READY
        return reader.read(reader.find(0, "a")).tolist()


@pytest.mark.parametrize("address", ["*", "0.0.0.0", "192.0.2.1", "ib0", "127.0.0.1.invalid"])
def test_a_writer_needs_keys_beyond_loopback(name, no_network, address):
    with pytest.raises(operanda.ParameterError, match="needs CURVE keys"):
        open_writer(name, "staging", {"Address": address})


@pytest.mark.parametrize("address", ["127.0.0.1:5", "127.0.0.1;a", "", "ipc://a"])
def test_an_address_is_only_a_host(name, no_network, address):
    with pytest.raises(operanda.ParameterError, match="not an IPv4 address"):
        open_writer(name, "staging", {"Address": address})


def test_a_reader_needs_keys_beyond_loopback(name, no_network):
    with pytest.raises(operanda.ParameterError, match="needs CURVE keys"):
        read_step(name, Connect="192.0.2.1:5000")
    contact = _contact.Contact(_contact.Endpoint("192.0.2.1", 5000), b"token")
    announcement = _contact.Announcement(name, contact)
    with pytest.raises(operanda.ParameterError, match="needs CURVE keys"):
        read_step(name)
    announcement.withdraw()


def test_a_writer_cannot_lead_a_reader_beyond_loopback(name):
    with open_writer(name, "staging", ALONE) as writer:
        writer._server.welcome = json.dumps([str(writer._server.endpoint), "192.0.2.1:5"]).encode()
        # Opening connects to rank 0 alone, so nothing is sent even if the guard fails.
        with pytest.raises(operanda.ParameterError, match="needs CURVE keys"):
            open_reader(name, "staging", streaming=True).close()


def test_by_default_loopback_and_a_private_contact_file(name, tmp_path):
    with open_writer(name, "staging", ALONE) as writer:
        write_step(writer)
        (file,) = tmp_path.iterdir()
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        assert _contact.find(name).endpoint.host == "127.0.0.1"
        with open_reader(file, streaming=True) as recognised:
            assert recognised.wait(0, 100) is Arrival.READY


def test_a_strange_file_is_neither_replaced_nor_followed(name, tmp_path):
    (tmp_path / "run.staging").write_text("notes")
    with pytest.raises(operanda.UsageError, match="not a contact file"):
        open_writer(name, "staging")
    with pytest.raises(operanda.CorruptError, match="not a contact file"):
        read_step(name)
    assert (tmp_path / "run.staging").read_text() == "notes"


def test_a_port_in_use(name):
    with socket.create_server(("127.0.0.1", 0)) as own:
        port = own.getsockname()[1]
        with pytest.raises(operanda.StorageError, match=f"cannot listen on 127.0.0.1:{port}"):
            open_writer(name, "staging", {"Port": port})


def test_one_shared_key(name, keys):
    shared, other = keys["writer"][0], keys["other"][0]
    with open_writer(name, "staging", {**ALONE, "CurveKeyFile": shared}) as writer:
        write_step(writer)
        endpoint = str(_contact.find(name).endpoint)
        assert read_step(name, CurveKeyFile=shared) == [0, 1, 2, 3]
        assert read_step("any", CurveKeyFile=shared, Connect=endpoint) == [0, 1, 2, 3]
        for pairs in {}, {"CurveKeyFile": other}:
            with pytest.raises(operanda.SecretError, match="CurveKeyFile"):
                read_step(name, **pairs)


def test_only_listed_readers_come_in(name, keys):
    pairs = {**ALONE, "CurveKeyFile": keys["writer"][0], "CurvePeers": keys["reader"][1]}
    with open_writer(name, "staging", pairs) as writer:
        write_step(writer)
        with pytest.raises(operanda.SecretError, match="handshake"):
            read_step(name, CurveKeyFile=keys["other"][0], CurvePeers=keys["writer"][1])
        found = read_step(name, CurveKeyFile=keys["reader"][0], CurvePeers=keys["writer"][1])
    assert found == [0, 1, 2, 3]


def test_key_files(name, keys, tmp_path):
    assert stat.S_IMODE((tmp_path / "writer.key_secret").stat().st_mode) == 0o600
    with pytest.raises(operanda.UsageError, match="never replaced"):
        create_certificates(str(tmp_path / "writer"))
    for file in keys["writer"][1], tmp_path / "absent":
        with pytest.raises(operanda.SecretError):
            open_writer(name, "staging", {"CurveKeyFile": file})


def test_bad_requests_get_no_data_and_do_no_harm(name):
    with open_writer(name, "staging", ALONE) as writer, zmq.Context() as context:
        write_step(writer)
        endpoint, token = _contact.find(name)
        fetch = [_wire.PROTOCOL, token, _wire.FETCH]
        cases = [
            ([b""], _wire.REFUSED),
            ([b"another version", token, _wire.HELLO, b""], _wire.REFUSED),
            ([_wire.PROTOCOL, b"", _wire.FETCH, _wire.RANGE.pack(0, 0, 0, 8)], _wire.REFUSED),
            ([*fetch, b"short"], _wire.REFUSED),
            ([*fetch, _wire.RANGE.pack(1, 0, 0, 8)], _wire.GONE),
            ([*fetch, _wire.RANGE.pack(0, 1, 0, 8)], _wire.GONE),
            ([*fetch, _wire.RANGE.pack(0, 0, 2**64 - 1, 8)], _wire.GONE),
            ([*fetch, _wire.RANGE.pack(0, 0, 0, 33)], _wire.GONE),
            ([*fetch, _wire.RANGE.pack(0, 0, 0, 32)], _wire.DATA),
        ]
        with context.socket(zmq.DEALER) as client:
            client.connect(f"tcp://{endpoint}")
            for request, verb in cases:
                client.send_multipart(request)
                assert client.recv_multipart()[0] == verb
        assert read_step(name) == [0, 1, 2, 3]


def test_data_of_the_wrong_length_is_refused(name, monkeypatch):
    monkeypatch.setattr(Server, "_range", lambda *wanted: bytes(31))
    with open_writer(name, "staging", ALONE) as writer:
        write_step(writer)
        with pytest.raises(operanda.CorruptError, match="31 bytes where 32"):
            read_step(name)


def sample_manifest():
    draft, cells = Draft(FallbackWarnings()), np.ones((2, 3))
    for _ in range(2):
        draft.put(make_block("global", "f8", (2, 3), shape=(4, 3), start=(2, 0)), cells)
        draft.put(make_block("local", "f8", (2, 3), kind=Kind.LOCAL_ARRAY), cells)
        draft.put(
            make_block("rows", "f8", (2, 3), kind=Kind.JOINED_ARRAY, shape=(JOINED, 3)), cells
        )
        draft.put(make_block("rank", "i4", kind=Kind.LOCAL_VALUE), np.array(1, "i4"))
        draft.put(make_block("text", str), np.array("text"))
    return draft.manifest()


def changed(packed, rng):
    """The document with one value, at any depth, replaced."""
    node = document = json.loads(packed)
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.9):
            break
        node = node[key]
    odd = [-1, 0, 1, 14, 2**40, 2**62, JOINED, 2**70, 1.5, None, True, "", "ff", [], [[]], {}]
    node[key] = rng.choice([*odd, [2**61] * 2, "local value", "joined array"])
    return json.dumps(document).encode()


def test_changed_manifests_are_refused_or_stay_within_their_buffers():
    rng, packed, refused = random.Random(0), sample_manifest(), 0
    for _ in range(1500):
        try:
            variables, buffers = _manifest.parse_manifests([changed(packed, rng)], 0)
        except operanda.CorruptError:
            refused += 1
            continue
        for stored in variables.values():
            assert (stored.starts >= 0).all() and (stored.starts + stored.counts >= 0).all()
            for count, source in zip(stored.counts, stored.handle or (), strict=False):
                buffer, offset, size = source.place
                assert offset + size <= buffers[0][buffer]
                assert source.operators or size == count.prod() * stored.dtype.itemsize
    assert 1000 < refused < 1500


def test_changed_attributes_are_refused_or_well_formed():
    values = {"text": "a", "texts": ["a", "b"], "one": 1.5, "many": [1, 2]}
    packed = _manifest.pack_attributes({key: as_attribute(v) for key, v in values.items()})
    rng, refused = random.Random(0), 0
    for _ in range(300):
        try:
            found = _manifest.parse_attributes(changed(packed, rng))
        except operanda.CorruptError:
            refused += 1
            continue
        assert all(isinstance(value, str | list | np.ndarray) for value in found.values())
    assert refused > 100


@pytest.mark.parametrize("packed", [b"", b"\x80\x04N.", b"[" * 100_000, b"9" * 10_000, b"null"])
def test_what_is_no_manifest(packed):
    with pytest.raises(operanda.CorruptError, match="unusable metadata"):
        _manifest.parse_manifests([packed], 0)


def test_sst_is_refused_with_a_pointer(name):
    with pytest.raises(operanda.PluginError, match="'sst' is not supported.*'staging'"):
        open_writer(name, "SST")
