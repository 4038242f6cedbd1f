"""The `operanda staging-keys` command. Only the cli plugin, which brings typer, leads here."""

import json
from typing import Annotated

import typer

from operanda.plugin import printable


def staging_keys(
    name: Annotated[str, typer.Argument(help="Makes NAME.key_secret and NAME.key.")],
    as_json: Annotated[bool, typer.Option("--json", help="Report as JSON.")] = False,
) -> None:
    """Make the CURVE keys with which the staging engine streams between hosts.

    An existing file is never replaced.

    Example: operanda staging-keys stream
    """
    from operanda_staging._keys import create_certificates

    secret, public = create_certificates(name)
    if as_json:
        print(json.dumps({"secret": secret, "public": public}))
    else:
        print(printable(f"Give writer and readers CurveKeyFile={secret}, and keep it private."))
        print(printable(f"A peer with a key of its own needs only CurvePeers={public}."))
