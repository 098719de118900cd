"""The manual's examples run, and what it points to exists."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import boto3
import click
import pytest

from coopmsr_cli._demo.programs import find_program
from coopmsr_cli._main import main
from tests.coopmsr_cli.conftest import configured, new_site, server, site, surroundings  # noqa: F401
from tests.coopmsr_gateway.conftest import gateway, new_gateway  # noqa: F401
from tests.coopmsr_gateway.gateway import ACCESS, SECRET
from tests.coopmsr_gateway.test_clients import make_folder

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENDPOINT = "http://127.0.0.1:9000"
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [text for kind, text in FENCED.findall(page.read_text("utf-8")) if kind == language]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
@pytest.mark.usefixtures("configured")
def test_python_examples_run(page, tmp_path, request):
    shutil.copy(tmp_path / "store.toml", "store.toml")
    namespace = {}
    for example in blocks(page, "python"):
        if ENDPOINT in example:
            example = example.replace(ENDPOINT, request.getfixturevalue("gateway").endpoint)
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", ["README.md", "docs/gateway.md"])
def test_client_examples_run(page, gateway, tmp_path):  # noqa: F811
    programs = [str(Path(find_program(name)).parent) for name in ("restic", "rclone")]
    path = os.pathsep.join([*programs, os.defpath])
    environment = {"HOME": str(tmp_path), "PATH": path, "RESTIC_PASSWORD": "password"}
    make_folder(tmp_path / "photos")
    examples = [text for text in blocks(ROOT / page, "sh") if ENDPOINT in text]
    assert examples
    for example in examples:
        script = example.replace(ENDPOINT, gateway.endpoint)
        subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, check=True)
    assert "PutObject 200" in gateway.log


@pytest.mark.usefixtures("surroundings")
def test_the_readme_starts_a_store_with_no_other_server(tmp_path):
    (example,) = [text for text in blocks(ROOT / "README.md", "sh") if "coopmsr init" in text]
    script = example.partition("\n")[2].replace("/mnt", str(tmp_path))
    script = script.replace("coopmsr serve", "exec coopmsr serve --listen 0")
    environment = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.defpath])}
    options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["bash", "-ec", script], **options) as process:
        try:
            endpoint = next(line for line in process.stdout if "Serving" in line).split()[-1]
            keys = {"aws_access_key_id": ACCESS, "aws_secret_access_key": SECRET}
            s3 = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
            s3.create_bucket(Bucket="photos")
            s3.put_object(Bucket="photos", Key="cat", Body=b"picture")
            shutil.rmtree(tmp_path / "disk1")
            assert s3.get_object(Bucket="photos", Key="cat")["Body"].read() == b"picture"
        finally:
            process.kill()


def test_commands_have_the_options_shown():
    lines = [line for page in PAGES for text in blocks(page, "sh") for line in text.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("coopmsr ")]
    assert commands
    for _, name, *words in commands:
        command = main.get_command(click.Context(main), name)
        if isinstance(command, click.Group):
            command = command.commands[words[0]]
        known = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, name


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((\S+?)\)", prose(page))]
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= {link for _, link in links}
    for page, link in links:
        if not link.startswith("https:"):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), (page.name, link)
            if anchor:
                titles = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, (page.name, link)


def test_named_modules_and_tests_exist():
    files = [path for top in ("plugin", "adapters", "tests") for path in (ROOT / top).rglob("*")]
    named = re.findall(r"`(\w+\.(?:py|c|h))(?:::(\w+))?`", "".join(map(prose, PAGES)))
    assert named
    for name, test in named:
        sources = [path.read_text("utf-8") for path in files if path.name == name]
        assert any(not test or f"def {test}(" in source for source in sources), (name, test)
