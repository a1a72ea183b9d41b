"""The header that a Photron camera saves beside a recording: text (.cih) or XML (.cihx)."""

import contextlib
import posixpath
import re

from rvmd_dask.common.locations import Location

_RATE = rb"(?:Record Rate\(fps\)\s*:|<recordRate>)\s*([\d.]+)"
_STEP = rb"(?:Save Step\s*:|<skipFrame>)\s*(\d+)"  # every so many frames were saved


def camera_rate(video: Location) -> float | None:
    """Return the saved frames per second of real time, which a file for playback has lost."""
    for extension in ("cih", "cihx"):
        header = video.at(f"{posixpath.splitext(video.path)[0]}.{extension}")
        with contextlib.suppress(PermissionError):  # a signed URL opens only the video
            if header.exists() and (rate := re.search(_RATE, content := header.read())):
                step = re.search(_STEP, content)
                return float(rate[1]) / max(1, int(step[1]) if step else 1)
    return None
