"""NI's TDMS files."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from safedmd.designer.data.logs.columns import is_time_name, time_unit_of
from safedmd.designer.data.logs.formats.libraries import reading
from safedmd.designer.data.logs.options import SECONDS
from safedmd.designer.data.logs.trace import check_size
from safedmd.designer.data.logs.variables import Variables
from safedmd.protocol.extras import import_extra

_EPOCH = np.datetime64(0, "s")


def load_tdms(file: BinaryIO, source: str) -> list[tuple[str, Variables]]:
    """Groups that repeat a channel's name are runs of their own. Others are parts of one run."""
    nptdms = import_extra("nptdms", "tdms", f"{source}: reading TDMS")
    with reading(source, "TDMS"):
        groups = nptdms.TdmsFile.open(file).groups()
        channels = [channel for group in groups for channel in group.channels()]
        check_size(sum(map(len, channels)), source)
        tables = [(group.name, list(_variables(group))) for group in groups]
    names = [channel.name for channel in channels if not is_time_name(channel.name)]
    return tables if len(set(names)) < len(names) else [("", [pair for _, table in tables for pair in table])]


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    channels = [channel for channel in group.channels() if len(channel)]
    timed = {len(channel) for channel in channels if is_time_name(channel.name)}
    for channel in channels:
        name, properties = f"{group.name}.{channel.name}", channel.properties
        # A channel of times comes first: LabVIEW gives a plain array the increment 1.
        if len(channel) in timed or "wf_increment" not in properties:
            yield name, channel[:]
            continue
        unit = SECONDS[time_unit_of(str(properties.get("wf_xunit_string", ""))) or "s"]
        elapsed = properties.get("wf_start_offset", 0.0) + properties["wf_increment"] * np.arange(len(channel))
        start = max(properties.get("wf_start_time", _EPOCH), _EPOCH)  # a relative time starts in 1904
        yield f"{name}.time [s]", (start - _EPOCH) / np.timedelta64(1, "s") + unit * elapsed
        yield f"{name}.values", channel[:]
