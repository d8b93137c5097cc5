"""ReadResponse on the wire, with its data copied once to write it, and not at all to read it.

Protobuf would copy each block five times. These are the same bytes: the data is simply the first field.
"""

from warmside.v1.files_pb2 import ReadRequest, ReadResponse
from warmside.wire.fields import field_head
from warmside.wire.method import Streaming
from warmside.wire.methods import files

_DATA_TAG = b"\x0a"

Buffer = bytes | bytearray | memoryview


def pack(data: Buffer, rest: ReadResponse) -> bytes:
    return b"".join((field_head(ReadResponse.DATA_FIELD_NUMBER, len(data)), data, rest.SerializeToString()))


def unpack(message: bytes) -> tuple[memoryview, ReadResponse]:
    if not message.startswith(_DATA_TAG):
        response = ReadResponse.FromString(message)
        return memoryview(response.data), response
    start = next(at for at in range(1, len(message)) if message[at] < 0x80) + 1
    end = start + sum((digit & 0x7F) << 7 * place for place, digit in enumerate(message[1:start]))
    return memoryview(message)[start:end], ReadResponse.FromString(message[end:])


READ: Streaming[ReadRequest, tuple[memoryview, ReadResponse]] = Streaming(files.READ.path, files.READ.encode, unpack)
