"""Who gets in, and what generated requests can do once they are in."""

import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

TOKEN = "a-token-for-tests"


@pytest.fixture(scope="module")
def server(serve_for_module, clean, as_json):
    server = serve_for_module("--keep-days", 1, token=TOKEN)
    server.client.post("/v1/cells/secret-cell/samples", json=as_json(clean[:, :100])).raise_for_status()
    return server


@pytest.mark.parametrize(
    "authorization", [None, "Bearer", "Bearer wrong", f"Basic {TOKEN}", f"Bearer {TOKEN}x", b"Bearer \xe9"]
)
def test_without_the_token_only_the_health_checks_and_empty_pages_answer(server, bundle, authorization):
    headers = {"Authorization": authorization} if authorization else {}
    paths = server.client.get("/openapi.json").json()["paths"]
    assert len(paths) > 10
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as stranger:
        for pattern, methods in paths.items():
            for method in methods:
                status = stranger.request(method, re.sub(r"\{.*?\}", "secret-cell", pattern)).status_code
                assert status == (200 if pattern.startswith("/v2/health/") else 401), pattern
        for path in ("/", "/docs", "/openapi.json", "/v2/health/ready", "/static/%2e%2e/v1/cells", "/unknown"):
            text = stranger.get(path).text
            assert "secret-cell" not in text and bundle.id not in text
    assert server.client.get("/v1/cells/secret-cell").status_code == 200
    assert TOKEN not in server.output


def test_schemathesis_finds_no_server_error(server, tmp_path):
    checks = "not_a_server_error,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json", "--checks", checks]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--max-examples", "25", "--seed", "1"]
    done = subprocess.run(
        [*command, "--phases", "examples,coverage,fuzzing"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert not re.search(r'status="5\d\d"', server.client.get("/metrics").text)


def test_without_a_token_other_sites_are_refused(serve):
    server = serve()
    assert server.client.get("/v1/cells", headers={"Origin": server.url}).status_code == 200
    assert server.client.get("/v1/cells", headers={"Host": "rebound.invalid"}).status_code == 403
    assert server.client.post("/v1/model/reload", headers={"Origin": "http://other.invalid"}).status_code == 403
