"""Authenticated encryption, in the blocks of ADIOS2's EncryptionOperator plugin."""

from typing import Any

from operanda.plugin import Operator, hookimpl
from operanda_encryption._operator import EncryptionOperator


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [EncryptionOperator]


@hookimpl(optionalhook=True)
def operanda_commands(app: Any) -> None:
    from operanda_encryption._keygen import keygen

    app.command()(keygen)
