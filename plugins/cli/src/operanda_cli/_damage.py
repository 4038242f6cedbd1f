"""Finding what cannot be read, for `verify` and `convert --salvage`."""

from collections.abc import Iterator

from operanda.plugin import Error, Reader, Stored
from operanda_cli._parts import Part, slabs_of, whole_block, whole_piece

NOT_CHECKED = "not checked"
"""How a line of `Reader.verify` starts if it is no fault."""


def unreadable_pieces(reader: Reader, stored: Stored) -> Iterator[tuple[int, Error]]:
    """Read all of `stored`, and give each piece that fails with its error."""
    if stored.kind.is_value:
        return
    for block in range(stored.block_count):
        pieces = stored.pieces(block)
        # A whole block is read on all cores, so its pieces are tried singly only if it fails.
        failure = _failure(reader, stored, whole_block(stored, block))
        for piece in pieces if failure else ():
            alone = len(pieces) == 1
            if error := failure if alone else _failure(reader, stored, whole_piece(stored, piece)):
                yield piece, error


def _failure(reader: Reader, stored: Stored, part: Part) -> Error | None:
    try:
        for slab in slabs_of(stored, part):
            slab.read(reader, stored)
    except Error as error:
        return error
    return None
