"""The engine's parameters."""

from operanda.plugin import ASYNC_WRITE, Parameter, size

_ENDLESS = 2**62


def step_ranges(value: object) -> list[range]:
    """ADIOS2's `first[:last[:stride]]`, separated by spaces; `n` as `last` means no end."""
    ranges = []
    for item in str(value).lower().split():
        first, last, stride = [*item.split(":", 2), "", ""][:3]
        numbers = first, str(_ENDLESS) if last == "n" else last or first, stride or "1"
        if not all(number.isdecimal() for number in numbers) or not int(numbers[2]):
            raise ValueError("write steps and ranges such as `0 5:9 10:n:2`")
        ranges.append(range(int(first), min(int(numbers[1]), _ENDLESS) + 1, int(numbers[2])))
    return ranges


PARAMETERS = (
    Parameter(
        "TileSize",
        size,
        "The size of the tiles into which a large operated global array is cut; 0 for none. "
        "By default the operator chooses.",
    ),
    Parameter(
        "MaxBufferSize",
        size,
        "The most memory for data that waits to be written; 1 GiB by default with `AsyncWrite`.",
        default=2**27,
    ),
    ASYNC_WRITE,
    Parameter(
        "Fsync",
        bool,
        "Have each step on the disk before `end_step` returns, so that it survives a power cut.",
        default=False,
    ),
    Parameter("StatsLevel", int, "0 stores no minimum and maximum.", default=1, minimum=0),
    Parameter(
        "AppendAfterSteps",
        int,
        "When appending, keep this many steps; -1 keeps all, -2 all but the last.",
    ),
    Parameter(
        "NumAggregators",
        int,
        "Under MPI, the number of data files; 0 for one for each rank.",
        default=0,
        minimum=0,
        aliases=("SubStreams",),
    ),
    Parameter("NumSubFiles", int, "The same, and wins if both are set.", default=0, minimum=0),
    Parameter(
        "AggregatorRatio",
        int,
        "The ranks for each data file, if neither of those is set.",
        default=0,
        minimum=0,
    ),
    Parameter(
        "MpiIO",
        str,
        "Write the data files through MPI-IO.",
        default="off",
        choices=("off", "independent", "collective"),
    ),
    Parameter(
        "OpenTimeoutSecs",
        float,
        "How long a reader waits for the data set to appear: not at all by default, "
        "an hour as `FileStream`.",
        minimum=0,
    ),
    Parameter(
        "BeginStepPollingFrequencySecs",
        float,
        "The longest pause between two looks for a new step.",
        default=0.1,
        minimum=0,
    ),
    Parameter(
        "WriterTimeoutSecs",
        float,
        "A writer whose lock cannot be seen counts as dead after this long with no step; "
        "0 for never.",
        default=3600.0,
        minimum=0,
    ),
    Parameter("SelectSteps", step_ranges, "Read only these steps, as in `0 5:9 10:n:2`."),
    Parameter("FlattenSteps", bool, "Show all steps as one.", default=False),
    Parameter(
        "IgnoreFlattenSteps", bool, "Show the steps though the writer asked not to.", default=False
    ),
)

# ADIOS2's keys that tune its own buffers, threads and transports, and change no result.
IGNORED = (
    *("AggregationType", "AsyncOpen", "AsyncTasks", "AsyncThreads", "BufferChunkSize"),
    *("BufferGrowthFactor", "BufferVType", "BurstBufferDrain", "BurstBufferPath"),
    *("BurstBufferVerbose", "CollectiveMetadata", "DirectIO", "DirectIOAlignBuffer"),
    *("DirectIOAlignOffset", "EnableWriterRerouting", "FlushStepsCount", "GrowthFactor"),
    *("InitialBufferSize", "MaxOpenFilesAtOnce", "MaxShmSize", "MetadataThreads"),
    *("MinDeferredSize", "NodeLocal", "Node-Local", "OneLevelGatherRanksLimit", "Profile"),
    *("ProfileUnits", "ReaderShortCircuitReads", "ReroutingThresholdFactor", "StatsBlockSize"),
    *("StreamReader", "StripeSize", "Threads", "UseOneTimeAttributes"),
    *("UseSelectiveMetadataAggregation", "UUID", "Verbose"),
)
