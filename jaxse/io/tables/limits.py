"""How large a table may be. Each check comes before the memory is taken."""

from jaxse.errors import InputError

MAX_FILE_BYTES = 2_000_000_000
MAX_CHANNELS = 100_000
MAX_READINGS = 100_000_000  # frames × channels

_MEMORY_PER_FILE_BYTE = 8
_MEMORY_PER_READING = 48


def check_file_size(source: str, unpacked_bytes: int) -> None:
    if unpacked_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"{source} holds {_size(unpacked_bytes)} of data, and the limit is "
            f"{_size(MAX_FILE_BYTES)}. Reading it would need about "
            f"{_size(unpacked_bytes * _MEMORY_PER_FILE_BYTE)} of memory. Split it by time."
        )


def check_shape(source: str, frames: int, channels: int) -> None:
    if channels > MAX_CHANNELS:
        excess, mend = f"{MAX_CHANNELS:,} channels", "Keep fewer meters"
    elif frames * channels > MAX_READINGS:
        excess = f"{MAX_READINGS:,} frames × channels"
        mend = "Split it by time, or round the times so that readings share frames"
    else:
        return
    raise InputError(
        f"{source} has {frames:,} frames of {channels:,} channels, and the limit is {excess}. "
        f"It would need about {_size(frames * channels * _MEMORY_PER_READING)} of memory. {mend}."
    )


def _size(byte_count: int) -> str:
    return f"{byte_count / 1e9:,.1f} GB" if byte_count >= 1e9 else f"{byte_count / 1e6:.0f} MB"
