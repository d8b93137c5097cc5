"""Reads from the page cache alone, which tmpfs and some overlays do not offer."""

import os

import pytest


def need_reads_that_never_wait(path):
    with open(path, "rb") as file:
        file.read(1)
        try:
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except OSError:
            pytest.skip("this file system has no reads that never wait")
