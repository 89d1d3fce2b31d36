"""The sizes past which a case or a file is refused, all far above clinical cases."""

MAX_VOXELS = 1_000_000_000
MAX_BEAMLETS = 10_000_000
MAX_ENTRIES = 2_000_000_000  # so that every index fits in 32 bits
MAX_ARRAY_BYTES = 16_000_000_000
MAX_CELLS = 1_000_000
MAX_TEXT_BYTES = 10_000_000
MAX_WEIGHTS_TEXT_BYTES = 1_000_000_000


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse a size before anything of that size is allocated."""
    if size > limit:
        raise ValueError(f"{size:,} {what} are past the limit of {limit:,}")
