"""Schemathesis calls every route with what the OpenAPI document allows, and with what it forbids."""

import os
import subprocess
import sys
from pathlib import Path

from tests.server.conftest import NETWORK
from tests.server.rig import running_site

EXAMPLES = os.environ.get("HAULPLAN_SCHEMA_EXAMPLES", "4")
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_no_call_ends_in_a_server_error_or_an_undocumented_answer(tmp_path):
    with running_site(tmp_path, NETWORK, ["--batch-wait", "0s"]) as site:
        (schema := tmp_path / "openapi.json").write_bytes(site.call("GET", "/openapi.json").content)
        for node in "abc":
            site.stand_in(node)
        for name in ("known", "reported", "cancelled"):
            assert site.submit("a:/x", "lonely:/x", id=name, start="1h", deadline="3h")["accepted"]
        hooks = {
            "SCHEMATHESIS_HOOKS": "schema_hooks",
            "PYTHONPATH": str(Path(__file__).parent),
            "ADMIN_TOKEN": site.token_file.read_text().strip(),
            "AGENT_TOKEN": site.token(node="lonely"),
        }
        flags = {
            "--url": site.url,
            "--checks": CHECKS,
            "--phases": "fuzzing" if int(EXAMPLES) < 20 else "examples,coverage,fuzzing",
            "--max-examples": EXAMPLES,
            "--seed": "1",
            "--exclude-path": "/v1/events",  # its answer never ends
            "--suppress-health-check": "all",
            "--request-timeout": "60",
        }
        command = [Path(sys.executable).with_name("schemathesis"), "run", schema]
        command += (f"{name}={value}" for name, value in flags.items())
        result = subprocess.run(command, cwd=tmp_path, env=os.environ | hooks, capture_output=True, text=True)
        print(result.stdout, result.stderr)
        assert result.returncode == 0
        assert "traceback" not in site.log("server")
