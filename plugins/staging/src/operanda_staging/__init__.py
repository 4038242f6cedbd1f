"""The staging engine: steps go from writers to readers over ZeroMQ, and never to a file."""

from pathlib import Path
from typing import Any

from operanda.plugin import Engine, OpenOptions, Parameter, Reader, Writer, hookimpl
from operanda_staging import _contact


class StagingEngine(Engine):
    """Streams steps from a running writer to any number of readers, with no file."""

    name = "staging"
    parameters = (
        Parameter(
            "QueueLimit", int, "Writer: how many finished steps it keeps.", default=2, minimum=1
        ),
        Parameter(
            "QueueFullPolicy",
            str,
            "Writer: when a reader still lacks the oldest step, wait for it or drop a step.",
            default="Block",
            choices=("Block", "Discard"),
        ),
        Parameter(
            "RendezvousReaderCount",
            int,
            "Writer: how many readers its first step waits for.",
            default=1,
            minimum=0,
        ),
        Parameter(
            "OpenTimeoutSecs",
            float,
            "How long a reader waits for the writer, and the writer for those first readers.",
            default=60.0,
            minimum=0,
        ),
        Parameter(
            "CloseTimeoutSecs",
            float,
            "Writer: how long `close` waits for readers to finish. By default, while they live.",
            minimum=0,
        ),
        Parameter(
            "PeerTimeoutSecs",
            float,
            "After this silence, the other side's process or host is taken for dead.",
            default=60.0,
            minimum=0.1,
            maximum=86400,
        ),
        Parameter(
            "Address",
            str,
            "Writer: the IPv4 address or interface on which it listens, or `*` for all.",
            default="127.0.0.1",
        ),
        Parameter(
            "Port",
            int,
            "Writer: the port of rank 0; rank r takes Port + r. By default, any free ones.",
            minimum=1,
            maximum=65535,
        ),
        Parameter(
            "Connect", str, "Reader: the writer's `host:port`, in the place of the contact file."
        ),
        Parameter("CurveKeyFile", str, "This side's secret CURVE certificate."),
        Parameter(
            "CurvePeers",
            str,
            "The other side's public certificate; for a writer, also a folder of them. "
            "By default, the other side must hold the same key.",
        ),
    )
    # Those of SST that do not change what a reader gets.
    ignored = (
        *("ControlInterface", "ControlModule", "ControlTransport", "DataInterface"),
        *("DataTransport", "MarshalMethod", "RegistrationMethod", "SpeculativePreloadMode"),
        *("StatsLevel", "WANDataTransport", "verbose"),
    )

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return _contact.is_contact_file(path)

    def writer(self, path: str, options: OpenOptions) -> Writer:
        from operanda_staging._writer import StagingWriter

        return StagingWriter(path, options)

    def reader(self, path: str, options: OpenOptions) -> Reader:
        from operanda_staging._reader import RecordedReader, StagingReader

        return (StagingReader if options.streaming else RecordedReader)(path, options)


@hookimpl
def operanda_engines() -> list[type[Engine]]:
    return [StagingEngine]


@hookimpl(optionalhook=True)
def operanda_commands(app: Any) -> None:
    from operanda_staging._command import staging_keys

    app.command()(staging_keys)
