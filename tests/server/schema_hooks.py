"""Random text names nothing, so Schemathesis would never get past the first check. This helps it along."""

import os
import random

import schemathesis

chance = random.Random(1)
PLAUSIBLE = {
    "source": ["a", "a:/x", ["a:/x", "c:/y"]],
    "destination": ["b", "b:/x", "r:/in/"],
    "size": [None, 0, "1 GB"],
    "bandwidth": [None, None, "all", 1000],
    "start": [None, "1h"],
    "deadline": ["2h", "3d"],
    "end": ["2h"],
    "link": ["direct", "spur"],
    "node": ["r", "lonely"],
    "transfer_id": ["reported"],
    "epoch": [0],
    "instance": ["the same"],
    "wait_s": [0],
    **{name: [None] for name in ("id", "duration", "checksum", "tenant", "max_delay", "from", "expires")},
}


@schemathesis.hook
def before_call(context, case, kwargs):
    token = os.environ["AGENT_TOKEN" if case.path.startswith("/v1/agent/") else "ADMIN_TOKEN"]
    case.headers["Authorization"] = f"Bearer {token}"
    if case.path == "/v1/transfers" and isinstance(case.body, dict):
        case.body = {"source": "", "destination": "", "deadline": ""} | case.body
    if "{transfer_id}" in case.path and chance.random() < 0.85:
        case.path_parameters["transfer_id"] = "cancelled" if case.path.endswith("cancel") else "known"
    _mend([case.body, case.query])


def _mend(value):
    for each in value if isinstance(value, list) else ():
        _mend(each)
    for name in list(value) if isinstance(value, dict) else ():
        if name in PLAUSIBLE and (name == "wait_s" or chance.random() < 0.85):
            value[name] = chance.choice(PLAUSIBLE[name])
        else:
            _mend(value[name])
