"""The config, as people type and save it."""

import codecs

import pytest
import tomllib

from coopmsr_s3 import ArgumentError, ConfigError, Store, parse_size
from coopmsr_s3._config import CodeTable, load_config

TEXT = """\
# Café
[code]
k = 1
m = 1
stripe_size = "256MiB"

[[node]]
endpoint = "http://127.0.0.1:8333"
bucket = "first"

[[node]]
endpoint = "https://s3.example.com"
bucket = "second"
prefix = "a/b/"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "store.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace('"256MiB"', "268_435_456"),
        TEXT.replace("256MiB", "256 mib"),
        TEXT.replace("8333", "8333/"),
        TEXT.replace("https://s3.example.com", " HTTPS://S3.Example.com:443/ "),
        TEXT.replace("a/b/", "/a//b"),
    ],
    ids=range(14),
)
def test_every_form_means_the_same(load, saved):
    config = load(saved)
    assert (config.code.stripe_size, config.code.construction) == (256 << 20, "auto")
    assert [node.location for node in config.node] == [
        "http://127.0.0.1:8333/first",
        "https://s3.example.com/second/a/b",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("stripe_size", "stripe-size", "[code]: unknown key 'stripe-size'. Did you mean 'stripe_s"),
        ("prefix", "prefx", "node 1 ([[node]] table 2 in the file): unknown key 'prefx'"),
        ("[[node]]", "[[nodes]]", "unknown key 'nodes'. Did you mean 'node'?"),
        ("m = 1", "m = 2", "needs 3 [[node]] tables, and there are 2"),
        ("m = 1", "", "[code] m: Field required"),
        ("k = 1", "k = true", "[code] k: Input should be a valid integer"),
        ("k = 1", "k = 0", "[code] k: Input should be greater than or equal to 1"),
        ("k = 1\nm = 1", 'k = 6\nm = 3\nconstruction = "paper"', "compact"),
        ("k = 1", 'k = 1\nconstruction = "clay"', "[code] construction: Input should be 'auto'"),
        ("http://127", "127", "table 1 in the file) endpoint: '127.0.0.1:8333' must start with"),
        ("http://127.0.0.1", "localhost", "must start with http:// or https://"),
        ("8333", "port", "endpoint: Port"),
        ('"first"', '"s3://first"', "bucket: 's3://first' is not a bucket's name"),
        ("a/b/", "a/../b", "prefix: 'a/../b' may hold only"),
        ("a/b/", "p" * 120, "longer than 120"),
        ("256MiB", "1,5GiB", "[code] stripe_size: '1,5GiB' is not a size"),
        ("m = 1", "m = 1\nmin_symbol = 1\nrequest_cost = 0", "[code]: min_symbol and request_cost"),
        ("m = 1", "m = 1\nrequest_cost = -1", "[code] request_cost: Input should be greater"),
        ("m = 1", 'm = 1\nmin_symbol = "big"', "[code] min_symbol: 'big' is not a size"),
        ("256MiB", "1TiB", "[code] stripe_size: Input should be less than"),
        ('"256MiB"', "256", "[code] stripe_size: Input should be greater than"),
        ('"256MiB"', "256MiB", "line 5"),
        (TEXT.split("[[node]]")[2], TEXT.split("[[node]]")[1], "twice, as node 0 and node 1"),
    ],
    ids=range(23),
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(ConfigError) as caught:
        load(TEXT.replace(old, new))
    assert "store.toml" in str(caught.value) and message in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new"),
    [("https://", "https://me:hunter2@"), ('prefix = "a/b/"', 'secret_key = "hunter2"')],
)
def test_a_secret_in_the_config_is_refused_and_not_repeated(load, old, new):
    with pytest.raises(ConfigError) as caught:
        load(TEXT.replace(old, new))
    assert "hunter2" not in str(caught.value)


def test_unreadable_files(load, tmp_path):
    with pytest.raises(ConfigError, match="line 1: not UTF-8"):
        load(TEXT.encode("cp1252"))
    with pytest.raises(ConfigError, match="No such file"):
        Store(tmp_path / "absent.toml")


def test_a_mapping_is_checked_like_a_file():
    with pytest.raises(ConfigError, match="needs 2"):
        Store({**tomllib.loads(TEXT), "node": []})


def test_sizes():
    sizes = {"0": 0, "12B": 12, "16KiB": 16384, "16k": 16384, "16kB": 16000, " 1.5 GB": 15 * 10**8}
    assert {text: parse_size(text) for text in sizes} == sizes
    for text in ["", "-1", "1.5", "MiB", "1e3", "4 KiB each", "1,000", "4iB"]:
        with pytest.raises(ArgumentError):
            parse_size(text)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({}, ["rs", "mesh", "mesh", "compact"]),
        ({"request_cost": "32KiB"}, ["mesh", "mesh", "compact", "compact"]),
        ({"min_symbol": "16KiB"}, ["rs", "rs", "compact", "compact"]),
    ],
)
def test_auto_follows_the_rule_that_the_config_names(rule, expected):
    table = CodeTable(k=8, m=4, **rule)
    assert [table.for_size(mib << 20).construction for mib in (1, 4, 64, 256)] == expected


def test_numbers_in_quotes_and_capitals_are_understood(load):
    typed = TEXT.replace("k = 1", 'k = " 1"\nconstruction = "RS "') + '[network]\ntimeout = "2.5"\n'
    config = load(typed + 'attempts = "3"')
    assert (config.code.k, config.code.construction) == (1, "rs")
    assert (config.network.timeout, config.network.attempts) == (2.5, 3)
    for wrong in ('"1.5"', '"one"', '"1_0"', "true"):
        with pytest.raises(ConfigError, match=r"\[code\] k"):
            load(TEXT.replace("k = 1", f"k = {wrong}"))


FOLDERS = TEXT.replace('endpoint = "http://127.0.0.1:8333"\nbucket = "first"', 'path = "a/b"')


def test_a_path_starts_from_the_config_file(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    for typed, meant in {
        "a/b": tmp_path / "a/b",
        " ./a//b/ ": tmp_path / "a/b",
        "../a": tmp_path.parent / "a",
        "//mnt/a": "/mnt/a",
        "~/a": "/home/me/a",
    }.items():
        assert load(FOLDERS.replace('"a/b"', f'"{typed}"')).node[0].location == str(meant)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('pth = "a"', "table 1 in the file): unknown key 'pth'. Did you mean 'path'?"),
        ('path = "a"\nbucket = "b"', "is a folder, and has no `bucket`"),
        ('folder = "a"', "unknown key 'folder'. The keys are path"),
        ('prefix = "a"', "endpoint: Field required"),
        ('path = ""', "path: '' is not a folder's path"),
        ('path = "disks\\new"', "is not a folder's path"),
        ('path = "~nobody-at-all/a"', "unknown user"),
        ("path = 3", "path: Input should be a valid string"),
        ('path = "https://me:hunter2@host/bucket"', "path: is a URL"),
    ],
)
def test_a_mistake_in_a_folder_is_named(load, line, message):
    with pytest.raises(ConfigError) as caught:
        load(FOLDERS.replace('path = "a/b"', line))
    assert message in str(caught.value) and "hunter2" not in str(caught.value)
