import io
import os
import threading

import pytest


@pytest.mark.parametrize("content", [b"", b"source,target\na,b\n"])
def test_restore_refuses_a_file_that_is_no_snapshot_before_it_asks(
    rankd, client, tmp_path, monkeypatch, content
):
    client.add_edges([("a", "b")])
    (tmp_path / "edges.csv").write_bytes(content)
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    outcome = rankd("restore", tmp_path / "edges.csv")
    assert outcome.code and "not a rankd snapshot" in outcome.err and "Replace" not in outcome.err


def test_restore_reads_a_pipe_only_once(rankd, client, tmp_path):
    client.add_edges([("a", "b")])
    client.snapshot(tmp_path / "graph.rankd")
    client.remove_vertices(["a"])
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(
        target=pipe.write_bytes, args=[(tmp_path / "graph.rankd").read_bytes()], daemon=True
    ).start()
    assert rankd("restore", pipe, "--yes").code == 0
    assert client.status().edges == 1
