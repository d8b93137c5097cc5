"""The docs match the product."""

import re
import sys

import pytest
import typer

from tests.support.command import ROOT, SCRIPTS, output, run
from warmside_cli.main import build_app

PAGES = [ROOT / "README.md", ROOT / "clients/node/README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(build_app()).commands


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def environment(site):
    return {"WARMSIDE_ADDRESS": site.a.address, "PATH": f"{SCRIPTS}:/usr/bin:/bin"}


def test_the_readmes_snippets(environment, tmp_path):
    [commands] = (block for block in blocks("README.md", "sh") if block.startswith("warmside set"))
    assert "\nhello\n" in "\n" + output(run("bash", "-e", "-c", commands, env=environment))
    [program] = blocks("README.md", "python")
    (tmp_path / "app.py").write_text(program)
    for _ in range(2):
        printed = output(run(sys.executable, tmp_path / "app.py", env=environment))
        assert printed.splitlines() == ["a costly answer to why?", "{'name': 'Ada'}", "memory", "10"]


def test_the_grpcurl_commands_print_what_their_comments_say(site, environment):
    (site.origin / "film.mp4").write_bytes(b"0123456789")
    lines = "".join(blocks("docs/grpc.md", "sh")).splitlines()
    answers = output(run("bash", "-e", "-c", "\necho =====\n".join(lines), env=environment)).split("=====\n")
    checks = [
        (line.partition("  # ")[2], answer) for line, answer in zip(lines, answers, strict=True) if "  # " in line
    ]
    assert len(checks) > 10
    assert [(comment, answer) for comment, answer in checks if comment not in answer] == []


def flags_of(name):
    shown = (each for each in COMMANDS[name].params if not each.hidden)
    return {each.opts[0]: each.default for each in shown if each.opts[0] != "--config"}


@pytest.mark.parametrize("name", ["server", "sidecar", "up"])
def test_the_settings_page_has_every_flag_with_its_default(name):
    section = (ROOT / "docs/settings.md").read_text().partition(f"## `warmside {name}`")[2].partition("\n## ")[0]
    documented = {}
    for flags, defaults in re.findall(r"^\| (`--.*?) \|(.*?)\|.*\|$", section, re.MULTILINE):
        flags, defaults = re.findall("`(.*?)`", flags), defaults.strip().replace("`", "").split(", ")
        for number, flag in enumerate(flags):
            documented[flag] = defaults[number % len(defaults)].replace(",", "")
    real = flags_of(name)
    if name == "up":
        shared = flags_of("server").keys() | flags_of("sidecar").keys()
        assert shared - real.keys() == set(re.findall("`(--.*?)`", section.partition("except")[2].partition(".")[0]))
        real = {flag: default for flag, default in real.items() if flag not in shared}
    assert documented.keys() == real.keys()
    assert {flag: documented[flag] for flag in real if real[flag]} == {
        flag: str(real[flag]) for flag in real if real[flag]
    }


def test_every_command_is_documented():
    text = (ROOT / "docs/command.md").read_text()
    assert [name for name in COMMANDS if not re.search(rf"`{name}\b", text)] == []


def test_the_readme_lists_every_page():
    index = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in index] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
