"""Writes steps as VTK XML files, which ParaView and VisIt open as a time series."""

from operanda.plugin import Engine, OpenOptions, Parameter, Writer, hookimpl, size


class VtkEngine(Engine):
    """Writes meshes and their data as a time series for ParaView and VisIt."""

    name = "vtk"
    suffixes = (".pvd",)
    parameters = (
        Parameter(
            "MaxBufferSize",
            size,
            "How much of an open step stays in memory; the rest waits in a scratch file.",
            default=2**26,
        ),
    )

    def writer(self, path: str, options: OpenOptions) -> Writer:
        from operanda_vtk._writer import VtkWriter

        return VtkWriter(path, options)


@hookimpl
def operanda_engines() -> list[type[Engine]]:
    return [VtkEngine]
