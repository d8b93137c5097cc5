"""A real Samba on a loopback port, which shares one folder as `media`."""

import getpass
import glob
import os
import shutil
import socket
import subprocess
import uuid
from contextlib import contextmanager, suppress

import pytest
import smbclient
from smbprotocol import open as smb
from smbprotocol.connection import Connection
from smbprotocol.session import Session
from smbprotocol.tree import TreeConnect

from tests.support.fleet import kill_tree
from warmside_cli.local.child import Child, free_port

PASSWORD = "p@ss/wörd"
_URL_PASSWORD = "p%40ss%2Fw%C3%B6rd"


def program(name, folders="/usr/sbin"):
    """A program from the system's packages. CI installs them, so there a missing one is a failure."""
    if path := shutil.which(name, path=":".join([*glob.glob(folders), os.environ["PATH"]])):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return None


class Samba:
    def __init__(self, folder, share, encryption="if_required", follow_symlinks="yes", password=PASSWORD, **more):
        """`more` has further settings, with underscores for the spaces in their names."""
        self._smbd, self._folder, self.share = program("smbd"), folder, share
        self.port, self.user = free_port(), getpass.getuser()
        folder.mkdir()
        places = ("private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir")
        settings = dict.fromkeys(places, folder) | {
            "smb ports": self.port,
            "interfaces": "127.0.0.1",
            "bind interfaces only": "yes",
            "disable netbios": "yes",
            "load printers": "no",
            "server min protocol": "SMB3",
            "server signing": "mandatory",
            "server smb encrypt": encryption,
            "follow symlinks": follow_symlinks,
            "log file": folder / "smbd.txt",
        }
        lines = "".join(f"{name.replace('_', ' ')} = {value}\n" for name, value in (settings | more).items())
        self._settings = folder / "smb.conf"
        self._settings.write_text(f"[global]\n{lines}[media]\npath = {share}\nread only = no\n")
        command = [program("pdbedit"), "-s", self._settings, "-a", "-t", "-u", self.user]
        subprocess.run(command, input=f"{password}\n{password}\n".encode(), check=True, capture_output=True)

    def url(self, folder="", port=None):
        return f"smb://{self.user}:{_URL_PASSWORD}@127.0.0.1:{port or self.port}/media/{folder}"

    def start(self):
        command = [self._smbd, "--foreground", "--no-process-group", "-s", self._settings, "-l", self._folder]
        self.child = Child("Samba", command, self._folder / "output")
        self.child.wait_until(self._listens)
        return self

    def stop(self):
        if self.child.process.poll() is None:
            kill_tree(self.child)

    @contextmanager
    def opened(self, path, mode, share_access="rwd"):
        """A file as another SMB client has it."""
        name, login = "\\".join([r"\\127.0.0.1\media", *path.split("/")]), {"port": self.port, "connection_cache": {}}
        login |= {"username": self.user, "password": PASSWORD}
        try:
            with smbclient.open_file(name, mode, buffering=0, share_access=share_access, **login) as file:
                yield file
        finally:
            smbclient.reset_connection_cache(connection_cache=login["connection_cache"])

    def take_oplock(self, path, port):
        """Open a file with a batch oplock, as a laptop does. `port` is that of a proxy, which can put it to sleep."""
        connection = Connection(uuid.uuid4(), "127.0.0.1", port)
        connection.connect()
        (session := Session(connection, self.user, PASSWORD, require_encryption=False)).connect()
        (tree := TreeConnect(session, r"\\127.0.0.1\media")).connect()
        terms = smb.FilePipePrinterAccessMask.GENERIC_READ, 0, 7, smb.CreateDisposition.FILE_OPEN, 0
        batch = smb.RequestedOplockLevel.SMB2_OPLOCK_LEVEL_BATCH
        smb.Open(tree, path).create(smb.ImpersonationLevel.Impersonation, *terms, oplock_level=batch)

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=1):
            return True
        return False


def share_origin(fleet, **settings):
    """Start a Samba that shares the fleet's origin folder, and stops with the fleet."""
    samba = Samba(fleet.folder / "samba", fleet.origin, **settings).start()
    fleet.stack.callback(samba.stop)
    return samba
