"""Plugin blocks of layout version 1. Users have stored such blocks: never regenerate these."""

import base64

import numpy as np
import pytest

import operanda
from operanda.plugin import block_operators

RAMP = np.arange(24, dtype="f4").reshape(4, 6)
HOLED = np.where((RAMP >= 8) & (RAMP < 12), -999, RAMP)


@pytest.mark.parametrize(
    ("text", "operators", "expected", "bound"),
    [
        pytest.param(
            "NQEAAAINUGx1Z2luTGlicmFyeQhPcGVyYW5kYQpQbHVnaW5OYW1lCE9wZXJhbmRhAQIDemZwAQACAAAAAAAA"
            "AAQAAAAAAAAABgAAAAAAAAAJAAAABihmaWxsKQEAAQAAAAAAAABvAAAAAAAAAAUAAAAAwHnECwAAAAAAAAB4"
            "nGP4wAAAAeMA8QIAAAAAAAAABgAAAAAAAAAEAAAAAAAAAAkAAAABAAECCGFjY3VyYWN5BDAuMDEFYnl0ZXMC"
            "NTYJbVHQIKPR8izLPP/TsJBWTiVHUxlCGDRGERPaomhGIKoQBUcQREBAQAAAAAAAAAAAAAAAAAAAAA==",
            ("zfp",),
            HOLED,
            0.01,
            id="fill",
        ),
        pytest.param(
            "NQEAAAINUGx1Z2luTGlicmFyeQhPcGVyYW5kYQpQbHVnaW5OYW1lCE9wZXJhbmRhAQIIZGVjaW1hdGUBAgZz"
            "dHJpZGUBMg1pbnRlcnBvbGF0aW9uBmxpbmVhcgIAAAAAAAAABAAAAAAAAAAGAAAAAAAAAAkAAAAFYmxvc2MB"
            "AAIAAAAAAAAAAwAAAAAAAAAEAAAAAAAAAAkAAAAwAAAAAAAAAAMIAQAAAAABAAAABQEXBDAAAAAwAAAAUAAA"
            "AAAAAAAAAQAAAAAAAAAAAAAAAAAAAAAAQAAAgEAAAKBAAABAQQAAYEEAAIBBAACIQQAAkEEAAKBBAACwQQAA"
            "uEE=",
            ("decimate", "blosc"),
            RAMP,
            1e-06,
            id="chain",
        ),
        pytest.param(
            "NQEAAAINUGx1Z2luTGlicmFyeQhPcGVyYW5kYQpQbHVnaW5OYW1lCE9wZXJhbmRhAQMDemZwAQACAAAAAAAA"
            "AAQAAAAAAAAABgAAAAAAAAAJAAAABihmaWxsKQEAAQAAAAAAAABvAAAAAAAAAAUAAAAKZW5jcnlwdGlvbgEA"
            "AQAAAAAAAACGAAAAAAAAAAUAAACGAAAAAAAAANkIZXjynjEwNEmqY6kGKGzvAXvI3xwX7CmfvMTPgCw32rJf"
            "PFN2TlXyLmOTghd5r+vXfQa1FJmQMlDDr00QsdJkQ8TMQ99D+PXladUgK0wpJhj/pYhDZ1JhdJpIih1hpsn2"
            "Wn6fdw5kDYoDUceOSYdG+DTxgbdLVGn9OJA+pmOw1tkAa0k3gvtIfhtQ+JkVqwiSCecKAOQ4AKWAs2HQM6N5"
            "1BWMKIvxk9pnc4AvKQ==",
            ("zfp", "encryption"),
            HOLED,
            0.01,
            id="encrypted",
        ),
    ],
)
def test_stored_block_still_decodes(text, operators, expected, bound):
    block = base64.b64decode(text)
    assert block_operators(block) == operators
    found = operanda.decode(block, (4, 6), "f4", SecretKey="07" * 32)
    np.testing.assert_allclose(found, expected, rtol=0, atol=bound)
    np.testing.assert_array_equal(found == -999, expected == -999)
