"""The checksums of a file's copy on the SSD. The sidecar stores them, and apps that read the copy check them too."""

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from warmside.v1.files_pb2 import FileInfo

GRAIN = 64 * 1024
"""The bytes that one checksum covers, so that a small read need not check a whole block."""
CHECKSUM_BYTES = 8


def seed_of(file: FileInfo) -> int:
    """Checksums are seeded with the file and the offset, so that even a damaged index cannot mix files up."""
    return xxh3_64_intdigest(f"{file.identity}\0{file.version}".encode())


def checksums(seed: int, start: int, data: memoryview) -> bytes:
    """`start` is where `data` is in the file, at the start of a grain."""
    return b"".join([xxh3_64_digest(data[at : at + GRAIN], seed ^ (start + at)) for at in range(0, len(data), GRAIN)])
