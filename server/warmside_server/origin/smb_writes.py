"""The requests that change a share. Like reads, each opens and closes its file within one round trip."""

import secrets
import struct
from contextlib import suppress
from typing import Any

from smbprotocol import open as smb
from smbprotocol.exceptions import SMBResponseException
from smbprotocol.file_info import FileInformationClass, InfoType

from warmside_server.origin.smb_session import SmbSession, close_request, query_request

_ACCESS = smb.FilePipePrinterAccessMask
_RENAME = struct.Struct("<?7xQI")
"""FileRenameInformation: whether to replace the target, no root folder, and the length of the name."""


def write_at(session: SmbSession, path: str, offset: int, data: bytes, *, sync: bool) -> None:
    """Creates the file only at offset 0, so that a write fails if the sweeper has removed the draft."""
    if not offset:
        make_folders(session, path)
    step = min(session.max_transfer_bytes(), session.max_write_bytes)
    for start in range(0, len(data) or 1, step):
        disposition = smb.CreateDisposition.FILE_OPEN if offset + start else smb.CreateDisposition.FILE_OPEN_IF
        file, create = session.opening(path, access=_ACCESS.FILE_WRITE_DATA, disposition=disposition)
        piece = data[start : start + step]
        requests = [file.write(piece, offset + start, send=False)[0]] if piece else []
        requests += [file.flush(send=False)[0]] if sync else []
        bodies = session.exchange([create, *requests, close_request(file)])
        if piece and struct.unpack_from("<4xI", bodies[1])[0] != len(piece):
            raise OSError("a write was cut short")


def move(session: SmbSession, source: str, target: str) -> None:
    make_folders(session, target)
    _confine(session, target.rpartition("/")[0])
    _rename(session, source, target)


def remove(session: SmbSession, path: str, *, is_folder: bool = False) -> None:
    _visit(session, path, is_folder=is_folder)  # Refuses a path outside the root.
    file, create = session.opening(path, is_folder=is_folder, access=_ACCESS.DELETE)
    session.exchange(
        [create, _set(file, FileInformationClass.FILE_DISPOSITION_INFORMATION, b"\1"), close_request(file)]
    )


def make_folders(session: SmbSession, path: str) -> None:
    parent = ""
    for name in path.split("/")[:-1]:
        folder = f"{parent}/{name}".lstrip("/")
        try:
            _visit(session, folder, is_folder=True)
        except SMBResponseException:
            _confine(session, parent)
            _visit(session, folder, is_folder=True, disposition=smb.CreateDisposition.FILE_OPEN_IF)
        parent = folder


def _confine(session: SmbSession, folder: str) -> None:
    """Creates a probe file, because Samba reveals a linked folder's real path only in the names of its children."""
    if folder:
        name, access = f"{folder}/.warmside-{secrets.token_hex(8)}", _ACCESS.DELETE | _ACCESS.FILE_READ_ATTRIBUTES
        probe, create = session.opening(name, access=access, disposition=smb.CreateDisposition.FILE_CREATE)
        create["create_options"].set_flag(smb.CreateOptions.FILE_DELETE_ON_CLOSE)
        session.file_stat(folder, session.exchange([create, query_request(probe), close_request(probe)])[1])


def _visit(session: SmbSession, path: str, **terms: Any) -> None:
    handle, create = session.opening(path, **terms)
    session.file_stat(path, session.exchange([create, query_request(handle), close_request(handle)])[1])


def _rename(session: SmbSession, source: str, target: str) -> None:
    name = session.full_name(target).encode("utf-16-le")
    file, create = session.opening(source, access=_ACCESS.DELETE)
    file.file_id = session.exchange([create])[0][64:80]
    try:
        terms = (_RENAME.pack(False, 0, len(name)) + name).ljust(24, b"\0")
        session.exchange([_set(file, FileInformationClass.FILE_RENAME_INFORMATION, terms)])
    finally:
        with suppress(SMBResponseException):
            session.exchange([close_request(file)])


def _set(handle: Any, information_class: int, information: bytes) -> Any:
    request = smb.SMB2SetInfoRequest()
    request["info_type"] = InfoType.SMB2_0_INFO_FILE
    request["file_info_class"] = information_class
    request["file_id"] = handle.file_id
    request["buffer"] = information
    return request
