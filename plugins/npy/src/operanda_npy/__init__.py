"""Reads NumPy's .npy files."""

from pathlib import Path

from operanda.plugin import Engine, OpenOptions, Parameter, Reader, hookimpl


class NpyEngine(Engine):
    """Reads a NumPy .npy file as one variable."""

    name = "npy"
    suffixes = (".npy",)
    parameters = (
        Parameter("Name", str, "The variable's name; by default the file's, without its ending."),
        Parameter("StepDimension", str, "Turns the first axis into steps, and gives it this name."),
    )

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(6) == b"\x93NUMPY"

    def reader(self, path: str, options: OpenOptions) -> Reader:
        from operanda_npy._reader import NpyReader

        return NpyReader(path, options)


@hookimpl
def operanda_engines() -> list[type[Engine]]:
    return [NpyEngine]
