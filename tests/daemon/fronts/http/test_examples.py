"""The examples of docs/http.md, which need a daemon with HTTP. Their blocks are marked `bash`."""

import shutil

import pytest

from tests.daemon.daemons import LocalDaemon
from tests.test_docs import ROOT, run_page


@pytest.mark.skipif(not shutil.which("curl"), reason="there is no curl on PATH")
def test_the_curl_lines_of_the_docs_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    page = (ROOT / "docs" / "http.md").read_text().replace("```bash", "```sh")
    with LocalDaemon(tmp_path / "store", http=True) as daemon:
        run_page(page.replace("http://127.0.0.1:8080", daemon.url), daemon.address)
    assert (tmp_path / "likes.rankd").stat().st_size > 0
