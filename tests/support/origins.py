"""Origins as their other users see them: a folder, which Samba may share, or a bucket of a local moto server."""

import secrets
import sys
from contextlib import suppress

import boto3
from botocore.config import Config

from tests.support.web import fetch
from warmside_cli.local.child import Child, free_port


class Folder:
    def __init__(self, root):
        self.root = root
        root.mkdir(exist_ok=True)

    def write(self, path, content):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_bytes(content)

    def read(self, path):
        return (self.root / path).read_bytes()

    def remove(self, path):
        (self.root / path).unlink()

    def names(self, prefix):
        return sorted(str(path.relative_to(self.root)) for path in (self.root / prefix).rglob("*") if path.is_file())


class Bucket:
    PREFIX = "the root/"

    def __init__(self, fleet):
        port, secret = free_port(), secrets.token_hex(8)
        endpoint, command = (
            f"http://127.0.0.1:{port}",
            [sys.executable, "-m", "moto.server", "-H127.0.0.1", f"-p{port}"],
        )
        self.child = Child("moto", command, fleet.folder / "moto.txt")
        fleet.stack.callback(self.child.kill)
        self.child.wait_until(lambda: _answers(endpoint))
        self.port = port
        self.url = f"s3://tester:{secret}@media/the%20root?region=us-east-1&endpoint={endpoint}"
        self.client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id="tester",
            aws_secret_access_key=secret,
            config=Config(proxies={}),
        )
        self.client.create_bucket(Bucket="media")

    def write(self, path, content):
        self.client.put_object(Bucket="media", Key=self.PREFIX + path, Body=content)

    def read(self, path):
        return self.client.get_object(Bucket="media", Key=self.PREFIX + path)["Body"].read()

    def remove(self, path):
        self.client.delete_object(Bucket="media", Key=self.PREFIX + path)

    def names(self, prefix):
        """With the uploads that were neither completed nor aborted."""
        found = self.client.list_objects_v2(Bucket="media", Prefix=self.PREFIX + prefix).get("Contents", [])
        found += self.client.list_multipart_uploads(Bucket="media", Prefix=self.PREFIX + prefix).get("Uploads", [])
        return sorted(item["Key"].removeprefix(self.PREFIX) for item in found)


def _answers(endpoint):
    with suppress(OSError):
        return fetch(f"{endpoint}/")
