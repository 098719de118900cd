import re
import signal

import pytest


@pytest.mark.parametrize("workers", [1, 2])
def test_sighup_reads_the_config_again_unless_it_is_wrong(new_gateway, site, tmp_path, workers):
    gateway, config = new_gateway("--workers", str(workers)), tmp_path / "store.toml"
    gateway.put("key", b"data")
    good = config.read_text()
    swapped = re.sub("node-([01])", lambda match: f"node-{1 - int(match[1])}", good)
    for count, (text, cause) in enumerate([("[code", "not valid TOML"), (swapped, "node 1")], 1):
        config.write_text(text)
        gateway.process.terminate(signal.SIGHUP)
        gateway.wait_for_log("kept the old config", count * workers)
        assert cause in gateway.log
        assert gateway.get("key") == b"data"

    (site.root / "new").mkdir()
    config.write_text(good.replace("node-4", "new"))
    gateway.process.terminate(signal.SIGHUP)
    gateway.wait_for_log("Read the config again", workers)
    before = site.names(4)
    gateway.put("other", b"data")
    assert site.names(4) == before
    assert site.open(config).check("bucket/other").healthy == 1
