"""`warmside doctor`, and the other commands that help with a setup."""

import re
import shutil
from datetime import datetime, timedelta, timezone
from pathlib import Path
from unittest.mock import Mock

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.command import ROOT, SCRIPTS, complaint, output, run, warmside
from tests.support.fleet import ANY_PORT
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials, Tls
from warmside_common.process.diagnostics import examine_certificates
from warmside_common.process.tls import ListenerTls
from warmside_server.doctor import examine_access
from warmside_server.settings import AccessSettings
from warmside_sidecar.doctor import examine as examine_sidecar
from warmside_sidecar.doctor import examine_run_dir

PORTS = f"--listen={ANY_PORT}", f"--http={ANY_PORT}"
TOKEN = "a-token-that-is-long-enough"


def findings(result):
    """The level of each subject's gravest finding. What is not ok must come with advice."""
    printed = result.stdout.decode()
    found = re.findall(r"^  (ok|warn|FAIL) +(\S+) .*\n( +-> )?", printed, re.MULTILINE)
    assert all(advice for level, _, advice in found if level != "ok"), printed
    assert (result.returncode, result.stderr) == (int("\n  FAIL" in printed), b"")
    return {subject: level for level, subject, _ in sorted(found, key=lambda each: "owF".index(each[0][0]))}


def test_a_sound_setup_from_one_file(site, put, tmp_path):
    put("film", b"film")
    (tmp_path / "all.toml").write_text(f"""
        http = "{ANY_PORT}"
        [server]
        insecure = true
        listen = "{ANY_PORT}"
        redis = "{site.valkey.url}"
        postgres = "{site.postgres_url}"
        origin = "{site.origin}"
        [sidecar]
        server = "{site.first.address}"
        run-dir = "{site.a.address}"
        disk-dir = "{tmp_path}/disk"
        disk = "2 MB"
        disk-floor = 0
    """)
    found = findings(warmside("doctor", "--config", tmp_path / "all.toml"))
    assert {found[subject] for subject in ("Redis", "origin", "--server", "--disk-dir", "apps")} == {"ok"}
    assert "FAIL" not in found.values()
    assert not (tmp_path / "disk").exists()


def test_every_fault_of_a_server_is_told_at_once_and_no_secret(site, tmp_path):
    (tmp_path / "redis").write_text(site.valkey.url.replace(site.valkey.password, "canary"))
    (tmp_path / "redis").chmod(0o644)
    stores = "--redis-file=~/redis", f"--postgres={site.postgres_url}x", f"--origin={tmp_path}/unmounted"
    ports = f"--listen={site.first.address}", f"--http={ANY_PORT}"
    result = warmside("doctor", *stores, *ports, f"--tokens-file={tmp_path}/none", env={"HOME": tmp_path})
    failed = dict.fromkeys(("access", "Redis", "Postgres", "origin"), "FAIL")
    assert findings(result) == failed | {"--listen": "warn", "--http": "ok", "secrets": "warn"}
    assert b"canary" not in result.stdout
    assert b"refuses the password" in result.stdout


def test_a_bad_budget_and_a_bad_run_folder_each_name_their_own_flag(tmp_path):
    assert [(each.level, each.subject) for each in examine_run_dir(Path("/run/w"), 1024)] == [("FAIL", "--memory")]
    assert [(each.level, each.subject) for each in examine_run_dir(tmp_path / ("w" * 200), 0)] == [
        ("FAIL", "--run-dir")
    ]


def test_the_faults_of_a_sidecar(fleet, tmp_path):
    server = fleet.server(token=TOKEN)
    (tmp_path / "token").write_text("another-token-altogether")
    (tmp_path / "token").chmod(0o644)
    flags = f"--server={server.address}", f"--http={ANY_PORT}", f"--run-dir={fleet.folder}/run", "--memory=1MiB"
    result = warmside(
        "doctor", "sidecar", *flags, f"--token-file={tmp_path}/token", f"--disk-dir={tmp_path}/token/disk"
    )
    assert findings(result).items() >= {"--server": "FAIL", "--disk-dir": "FAIL", "secrets": "warn"}.items()
    assert b"sidecar = true" in result.stdout
    assert findings(warmside("doctor", *flags, "--disk=0", env={"WARMSIDE_TOKEN": TOKEN}))["--server"] == "ok"
    away = fleet.proxy(server.port)
    away.refusing = True
    both = f"--server={away.address},{server.address}"
    assert findings(warmside("doctor", *flags, both, "--disk=0", env={"WARMSIDE_TOKEN": TOKEN}))["--server"] == "warn"


def certificate(days):
    """With its key. It ends so many days from now."""
    end = datetime.now(timezone.utc) + timedelta(days=days)
    return trustme.CA().issue_cert("localhost", not_after=end).private_key_and_cert_chain_pem.bytes()


def authority(days):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN=for {days} days")
    end = datetime.now(timezone.utc) + timedelta(days=days)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1).not_valid_before(end - timedelta(days=999))
    draft = draft.not_valid_after(end).add_extension(x509.BasicConstraints(True, None), critical=True)
    return draft.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def test_each_link_of_a_chain_must_be_valid_and_one_authority_of_a_file(tmp_path):
    def level(*parts, own):
        (file := tmp_path / "pem").write_bytes(b"".join(parts))
        [finding] = examine_certificates([file], []) if own else examine_certificates([], [file, "system", None])
        return finding.level

    for make, own in ((certificate, True), (authority, False)):
        assert [level(make(days), own=own) for days in (99, 5, -1)] == ["ok", "warn", "FAIL"]
        assert level(b"-----BEGIN CERTIFICATE-----\nhalf writ", own=own) == "FAIL"
    assert level(certificate(99), authority(-1), own=True) == "FAIL"
    assert level(authority(99), authority(-1), own=False) == "warn"


def test_a_python_without_the_private_decoder_gets_a_warning(tmp_path, monkeypatch):
    (own := tmp_path / "own").write_bytes(certificate(99))
    (ca := tmp_path / "ca").write_bytes(authority(-1))
    monkeypatch.delattr("_ssl._test_decode_cert")
    unknown, expired = examine_certificates([own], [ca])
    assert (unknown.level, "cannot read when" in unknown.text, expired.level) == ("warn", True, "FAIL")


async def test_server_and_sidecar_find_an_expired_authority(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (ca := tmp_path / "ca").write_bytes(authority(-1))
    (own := tmp_path / "own").write_bytes(certificate(99))
    anywhere = HostPort.parse(ANY_PORT)
    for calling, listener in ((Tls("~/ca", "~/own", "~/own"), None), (None, ListenerTls(own, own, ca))):
        access = AccessSettings(None, None, None, None, calling, listener, True)
        sidecar = Mock(http=anywhere, run_dir=tmp_path, memory=0, disk=0, servers=[])
        sidecar.credentials, sidecar.http_tls = Credentials(calling), listener
        for found in (examine_access(access, anywhere, anywhere), [each async for each in examine_sidecar(sidecar)]):
            assert [each.text.split()[0] for each in found if (each.subject, each.level) == ("TLS", "FAIL")] == [
                str(ca)
            ]


def test_a_sidecar_that_has_died_is_only_to_be_started(site, host):
    sidecar = host()
    sidecar.child.kill()
    flags = f"--server={site.first.address}", f"--run-dir={sidecar.address}", f"--http={ANY_PORT}", "--disk=0"
    assert findings(warmside("doctor", *flags))["apps"] == "warn"


def test_up_and_wrong_settings(tmp_path):
    flags = f"--data-dir={tmp_path}", "--run-dir=/dev/shm/no such run", f"--sidecar-http={ANY_PORT}", *PORTS
    assert findings(warmside("doctor", *flags)).items() >= {"engines": "ok", "--sidecar-http": "ok"}.items()
    assert findings(warmside("doctor", "up", *flags, "--memory=lots")) == {"settings": "FAIL"}
    assert findings(warmside("doctor", "up", *flags, "--disk=1KiB"))["settings"] == "FAIL"
    (tmp_path / "tokens").write_text("[unclosed")
    assert findings(warmside("doctor", "up", *flags, f"--tokens-file={tmp_path}/tokens"))["access"] == "FAIL"
    assert "canary" not in complaint(warmside("doctor", "redis://:canary@127.0.0.1"), 2)
    assert "--memroy" in complaint(warmside("doctor", "--memroy=1GB"), 2)
    (tmp_path / "typo.toml").write_text('memroy = "2 GiB"')
    assert "did you mean 'memory'" in complaint(warmside("doctor", "--config", tmp_path / "typo.toml"), 2)


def test_bash_completes_commands_and_flags():
    script = """
        eval "$(warmside completion bash)"
        COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _warmside_completion warmside; echo "${COMPREPLY[@]}"
    """
    for words, expected in (("stat", "status stats"), ("sidecar --disk-", "--disk-dir --disk-floor")):
        result = run("bash", "-c", script, "-", "warmside", *words.split(), env={"PATH": f"{SCRIPTS}:/usr/bin:/bin"})
        assert output(result).split() == expected.split()
    assert all("_WARMSIDE_COMPLETE" in output(warmside("completion", shell)) for shell in ("zsh", "fish"))


def test_the_protos_come_out_ready_for_go_and_java(tmp_path):
    output(warmside("protos", tmp_path / "contract"))
    copies = list((tmp_path / "contract/warmside/v1").iterdir())
    assert len(copies) == len(list((ROOT / "protos/warmside/v1").iterdir()))
    assert all(option in copy.read_text() for copy in copies for option in ("go_package", "java_package"))
    output(run(SCRIPTS / "buf", "build", cwd=tmp_path / "contract"))
    assert "File exists" in complaint(warmside("protos", tmp_path / "contract"), 4)


def test_a_field_that_goes_breaks_the_build(tmp_path):
    shutil.copytree(ROOT / "protos", tmp_path / "protos")
    shutil.copy(ROOT / "buf.yaml", tmp_path)
    file = tmp_path / "protos/warmside/v1/entry.proto"
    file.write_text(file.read_text().replace("bool stale = 10;", ""))
    result = run(SCRIPTS / "buf", "breaking", "--against", ROOT / "tools/released-protos.binpb", cwd=tmp_path)
    assert (result.returncode, b'"stale"' in result.stdout) == (100, True)
