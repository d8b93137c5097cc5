"""Fuzzes the light transport under atheris, which steers by coverage. The arguments are libFuzzer's."""

import asyncio
import sys

import atheris

with atheris.instrument_imports(include=["warmside._transport", "warmside_common.rpc"]):
    from tests.support import fuzzing

_loop = asyncio.new_event_loop()


def check(data):
    fuzzing.check_reader(data)
    fuzzing.check_client(data)
    _loop.run_until_complete(fuzzing.check_listener(data))


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
