"""Damages a data set again and again under a memory cap: `damage.py PATH COUNT [SEED]`.

Prints how often each outcome came, and stops at the first that breaks a promise. Without
`operanda.checks`, wrong data is an outcome like another.
"""

import faulthandler
import io
import json
import random
import shutil
import sys
from collections import Counter
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from survey import WAYS, by_step_number, cap_memory

import operanda
from operanda_cli import main

_HANG_SECONDS = 60


@contextmanager
def damaged(file, chance):
    whole = file.read_bytes()
    at = chance.randrange(len(whole))
    if chance.random() < 0.2:
        what, changed = f"cut to {at}", whole[:at]
    else:
        mask = chance.choice([1 << chance.randrange(8), chance.randrange(1, 256)])
        what, changed = f"byte {at} ^ {mask}", bytearray(whole)
        changed[at] ^= mask
    file.write_bytes(changed)
    try:
        yield
    except BaseException as error:
        error.add_note(f"with {file.name} {what}")
        raise
    finally:
        file.write_bytes(whole)


def command(*words):
    output = io.TextIOWrapper(io.BytesIO())
    with redirect_stdout(output), redirect_stderr(output):
        status = main(list(map(str, words)))
    output.seek(0)
    text = output.read()
    assert "unexpected" not in text and "out of memory" not in text, text
    assert text.replace("\n", "").isprintable(), ascii(text)
    return status, text


def check_salvage(copy, originals):
    """Each cell of the copy is right, or is marked as lost. Returns whether all is there."""
    with operanda.open(copy) as data:
        admitted = "salvage_losses" in data.attrs
        numbers = data["step"][:] if "step" in data else ()
    seen, whole = by_step_number(copy).seen, set()
    for (step, *rest), (dtype, shape, content) in seen.items():
        if rest[1:] in (["range"], ["box"]) or rest == ["@", "salvage_losses"]:
            continue
        key = (numbers[step], *rest)
        if originals[key] == (dtype, shape, content):
            whole.add(key)
        elif rest[0] == "@" or rest[0] == "local":  # Stale, or its blocks are renumbered.
            assert admitted and (dtype, shape, content) in originals.values(), key
        else:
            cells, right = np.frombuffer(content, dtype), np.frombuffer(originals[key][2], dtype)
            lost = np.isnan(cells) | (cells == 0)
            assert admitted and ((cells == right) | lost).all(), key
    complete = all(key in whole or key[2:] in (("range",), ("box",)) for key in originals)
    assert complete or admitted
    return complete


def outcome(path, originals, checked):
    surveys = [way(path) for way in WAYS]
    wrong = False
    for found, original in zip(surveys, originals, strict=True):
        assert all(alarm.isprintable() for alarm in found.alarms)
        changed = [key for key, value in found.seen.items() if original.get(key) != value]
        missing = not found.alarms and len(found.seen) < len(original)
        assert not (checked and (changed or missing)), (changed, missing)
        wrong = wrong or bool(changed or missing)
    alarmed = any(found.alarms for found in surveys)
    verdict, _ = command("verify", path)
    copy = path.with_name("salvaged.bp")
    shutil.rmtree(copy, ignore_errors=True)
    status, text = command("convert", "--salvage", path, copy)
    if not checked:
        return "reported" if alarmed else "other data" if wrong else "harmless"
    assert verdict or surveys[0].seen == originals[0]
    if status:
        assert not surveys[0].seen, text
        return "reported, nothing reads"
    if check_salvage(copy, originals[0]):
        return "reported, all reads" if alarmed else "harmless"
    return "reported, the rest is salvaged"


def run(path, count, seed):
    chance, outcomes = random.Random(seed), Counter()
    files = sorted(file for file in path.iterdir() if file.name != "profiling.json")
    originals = [way(path) for way in WAYS]
    assert all(found.seen and not found.alarms for found in originals)
    for case in range(count):
        faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True, file=sys.__stderr__)
        with damaged(files[case % len(files)], chance):
            checked = (path / "operanda.checks").exists()
            outcomes[outcome(path, [found.seen for found in originals], checked)] += 1
    return outcomes


if __name__ == "__main__":
    cap_memory()
    print(json.dumps(run(Path(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:]))))
