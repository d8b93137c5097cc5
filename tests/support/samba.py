"""A real Samba on a loopback port, which shares one folder as `media`."""

import getpass
import glob
import os
import shutil
import socket
import subprocess
from contextlib import suppress

import pytest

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
    def __init__(self, folder, share, encryption="if_required", follow_symlinks="yes"):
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
        lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
        self._settings = folder / "smb.conf"
        self._settings.write_text(f"[global]\n{lines}[media]\npath = {share}\nread only = no\n")
        command = [program("pdbedit"), "-s", self._settings, "-a", "-t", "-u", self.user]
        subprocess.run(command, input=f"{PASSWORD}\n{PASSWORD}\n".encode(), check=True, capture_output=True)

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

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=1):
            return True
        return False
