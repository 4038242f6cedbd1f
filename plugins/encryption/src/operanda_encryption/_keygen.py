"""The `operanda keygen` command. Only the cli plugin, which brings typer, leads here."""

import json
from typing import Annotated

import typer

from operanda.plugin import printable
from operanda_encryption._key_files import generate_keys


def keygen(
    secret: Annotated[str, typer.Argument(help="The file for the secret key.")],
    public: Annotated[
        str | None,
        typer.Argument(help="The file for the public key. Without it, the key is a shared one."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Report as JSON.")] = False,
) -> None:
    """Make a shared key, or a key pair, for the encryption operator.

    The files are for their owner alone, and an existing file is never replaced.

    Example: operanda keygen secret.key public.key
    """
    generate_keys(secret, public)
    if as_json:
        print(json.dumps({"secret": secret, "public": public}))
        return
    writer = f"PublicKeyFile={public}" if public else f"SecretKeyFile={secret}"
    print(printable(f"To write: --op encryption:{writer}"))
    print(printable(f"To read:  SecretKeyFile={secret}"))
    print(printable(f"Keep a copy of {secret}: nothing can read the data without it."))
