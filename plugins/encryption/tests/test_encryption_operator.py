import errno
import os
import struct
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from nacl.public import PrivateKey, SealedBox
from nacl.secret import SecretBox

import operanda
from operanda.testing import OperatorSuite
from operanda_encryption import _key_files, _sodium

SECRET = bytes(range(32))
PUBLIC = bytes(PrivateKey(SECRET).public_key)
DATA = np.arange(50.0)
SYMMETRIC = ["ADIOS2_SECRET_KEY", "SecretKeyFile", "SecretKey"]
FOR_WRITER = ["ADIOS2_PUBLIC_KEY_FILE", "ADIOS2_PUBLIC_KEY", "PublicKeyFile", "PublicKey"]
FOR_READER = ["ADIOS2_ASYM_SECRET_KEY_FILE", "ADIOS2_ASYM_SECRET_KEY", *SYMMETRIC[1:]]
BOTH_MODES = [{"SecretKey": SECRET.hex()}, {"PublicKey": PUBLIC.hex()}]


@pytest.fixture(autouse=True)
def no_keys_around(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in filter(str.isupper, SYMMETRIC + FOR_WRITER + FOR_READER):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def supply(monkeypatch, tmp_path):
    """Gives `key` through the first source and other keys through the rest; returns the pairs."""

    def supply(sources, key):
        pairs = {}
        for index, source in enumerate(sources):
            value = bytes([index]) * 32 if index else key
            (path := tmp_path / source).write_bytes(value)
            text = str(path) if source.lower().endswith("file") else value.hex()
            if source.isupper():
                monkeypatch.setenv(source, text)
            else:
                pairs[source] = text
        return pairs

    return supply


class TestEncryption(OperatorSuite):
    name = "encryption"
    settings = BOTH_MODES
    secrets = {"SecretKey": SECRET.hex()}
    libraries = ["nacl"]


def encode(**pairs):
    return operanda.get_operator("encryption", **pairs).encode(DATA)


def decode(block, **secrets):
    return operanda.decode(block, DATA.shape, DATA.dtype, **secrets)


def open_with_pynacl(block, secret, *, sealed):
    """The session key if there is one, the nonce and the plain bytes."""
    payload = block[-(8 + 80 * sealed + 24 + 16 + DATA.nbytes) :]
    assert payload[:8] == struct.pack("<Q", DATA.nbytes)
    key = SealedBox(PrivateKey(secret)).decrypt(payload[8:88]) if sealed else secret
    message = payload[8 + 80 * sealed :]
    return key, message[:24], SecretBox(key).decrypt(message)


@pytest.mark.parametrize("first", range(3))
def test_order_of_symmetric_sources(supply, first):
    pairs = supply(SYMMETRIC[first:], SECRET)
    block = encode(**pairs)
    assert open_with_pynacl(block, SECRET, sealed=False)[2] == DATA.tobytes()
    np.testing.assert_array_equal(decode(block, **pairs), DATA)


@pytest.mark.parametrize("first", range(4))
def test_order_of_public_sources_which_win_over_symmetric_ones(supply, first):
    block = encode(**supply(FOR_WRITER[first:] + SYMMETRIC, PUBLIC))
    assert open_with_pynacl(block, SECRET, sealed=True)[2] == DATA.tobytes()


@pytest.mark.parametrize("first", range(4))
def test_order_of_a_readers_secret_sources(supply, first):
    block = encode(PublicKey=PUBLIC)
    pairs = supply([*FOR_READER[first:], "ADIOS2_SECRET_KEY"], SECRET)
    np.testing.assert_array_equal(decode(block, **pairs), DATA)


@pytest.mark.parametrize("source", FOR_READER[:2])
def test_the_secret_of_a_pair_in_the_environment_makes_a_writer_asymmetric(supply, source):
    block = encode(**supply([source, *SYMMETRIC], SECRET))
    assert open_with_pynacl(block, SECRET, sealed=True)[2] == DATA.tobytes()


def test_nonces_and_session_keys_are_fresh_for_each_block_and_after_a_fork():
    operator = operanda.get_operator("encryption", PublicKey=PUBLIC)
    blocks = [operator.encode(DATA) for _ in range(20)]
    program = f"""
import os, numpy, operanda
operator = operanda.get_operator("encryption", PublicKey="{PUBLIC.hex()}")
operator.encode(numpy.arange(50.0))
if os.fork(): os.wait()
print(operator.encode(numpy.arange(50.0)).hex())
"""
    blocks += map(
        bytes.fromhex, subprocess.check_output([sys.executable, "-c", program], text=True).split()
    )
    keys, nonces, _ = zip(*(open_with_pynacl(b, SECRET, sealed=True) for b in blocks), strict=True)
    assert len(set(keys)) == len(set(nonces)) == 22
    shared = operanda.get_operator("encryption", SecretKey=SECRET)
    assert shared.encode(DATA) != shared.encode(DATA)


def test_session_keys_are_wiped(monkeypatch):
    seen = []

    def watch(name):
        real = getattr(_sodium, name)

        def watched(*arguments):
            seen.append((arguments[-1], bytes(arguments[-1])))
            return real(*arguments)

        monkeypatch.setattr(_sodium, name, watched)

    watch("encrypt"), watch("decrypt")
    decode(encode(PublicKey=PUBLIC), SecretKey=SECRET)
    assert [(any(during), any(after)) for after, during in seen] == [(True, False)] * 2


@pytest.mark.parametrize("pairs", BOTH_MODES)
def test_a_missing_or_wrong_key_gives_no_data(pairs):
    block = encode(**pairs)
    with pytest.raises(operanda.SecretError, match="is encrypted.*SecretKeyFile"):
        decode(block)
    with pytest.raises(operanda.SecretError, match="is encrypted"):
        decode(block, PublicKey=PUBLIC)
    with pytest.raises(operanda.SecretError, match="SecretKey gives the wrong key, or .* changed"):
        decode(block, SecretKey=PUBLIC)


@pytest.mark.parametrize("pairs", BOTH_MODES)
def test_every_changed_byte_after_the_size_is_found(pairs):
    block = encode(**pairs)
    for position in range(block.index(struct.pack("<Q", DATA.nbytes)) + 8, len(block)):
        damaged = bytearray(block)
        damaged[position] ^= 0x80
        with pytest.raises(operanda.SecretError, match="wrong key, or .* changed"):
            decode(damaged, SecretKey=SECRET)


def test_a_writer_with_no_usable_key_writes_nothing():
    with pytest.raises(operanda.SecretError, match="needs a key"):
        encode()
    with pytest.raises(operanda.SecretError, match="not a usable one"):
        encode(PublicKey=bytes(32))
    with pytest.raises(operanda.SecretError, match="cannot read the key file absent"):
        encode(PublicKeyFile="absent", SecretKey=SECRET)
    with pytest.raises(operanda.SecretError, match="cannot create the key file absent/key"):
        encode(SecretKeyFile="absent/key")


@pytest.mark.parametrize("content", [b"short", SECRET + b"\n", SECRET.hex().encode()])
def test_a_file_of_another_length_is_no_key_and_is_left_alone(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    with pytest.raises(operanda.SecretError, match="32 raw bytes"):
        encode(SecretKeyFile="key")
    assert (tmp_path / "key").read_bytes() == content


@pytest.mark.parametrize("source", ["SecretKey", "SecretKeyFile", "ADIOS2_SECRET_KEY"])
def test_a_misplaced_key_reaches_no_message_and_no_file_name(source, monkeypatch, tmp_path):
    text = SECRET.hex() if source == "SecretKeyFile" else SECRET.hex()[:-1]
    if source.isupper():
        monkeypatch.setenv(source, text)
    with pytest.raises(operanda.Error, match=source) as caught:
        encode(**{} if source.isupper() else {source: text})
    assert text[:20] not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


def test_only_a_writer_creates_a_key_file(tmp_path):
    operator = operanda.get_operator("encryption", SecretKeyFile=tmp_path / "key")
    with pytest.raises(operanda.SecretError, match="cannot read the key file"):
        decode(encode(SecretKey=SECRET), SecretKeyFile="key")
    assert not list(tmp_path.iterdir())
    block = operator.encode(DATA)
    assert [(p.name, p.stat().st_mode & 0o777) for p in tmp_path.iterdir()] == [("key", 0o600)]
    np.testing.assert_array_equal(decode(block, SecretKeyFile="key"), DATA)


@pytest.mark.parametrize("hard_links", [True, False])
def test_writers_that_race_to_create_a_key_file_agree(tmp_path, monkeypatch, hard_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no hard links here")

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with ThreadPoolExecutor(8) as pool:
        for name in "abcde":
            keys = set(pool.map(_key_files.read_or_create_key, [name] * 8))
            assert keys == {(tmp_path / name).read_bytes()}
    assert sorted(os.listdir()) == list("abcde")


def test_a_key_pair_is_made_whole_or_not_at_all(tmp_path):
    _key_files.generate_keys("secret", "public")
    secret, public = ((tmp_path / name).read_bytes() for name in ("secret", "public"))
    assert bytes(PrivateKey(secret).public_key) == public
    for paths in ("secret", None), ("new", "public"), ("new", "new"):
        with pytest.raises(operanda.SecretError, match="never replaced"):
            _key_files.generate_keys(*paths)
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {
        "secret": secret,
        "public": public,
    }


@pytest.mark.parametrize(
    "library", ["EncryptionOperator", "libEncryptionOperator.so", "encryption"]
)
def test_it_is_reached_as_the_plugin_of_adios2(library):
    pairs = {"PluginName": "Sealer", "PluginLibrary": library, "SecretKey": SECRET.hex()}
    block = operanda.get_operator("plugin", **pairs).encode(DATA)
    head = b"\x35\1\0\0\2\x0dPluginLibrary\x12EncryptionOperator\x0aPluginName\x06Sealer"
    assert block.startswith(head) and len(block) == len(head) + 48 + DATA.nbytes
