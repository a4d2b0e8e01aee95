"""The two busiest calls go straight to their functions, since routing them would cost more than they do.

Only a call that is plainly in order comes this way. Any other takes the ordinary route, which says
what is wrong with it.
"""

from pydantic import ValidationError
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Scope

from haulplan.protocol.admin import Role
from haulplan.protocol.agents import Sync
from haulplan.protocol.transfers import Submission
from haulplan.server.api import agents, transfers
from haulplan.server.api.callers import Call


async def answer(call: Call, scope: Scope, headers: Headers, body: bytes) -> Response | None:
    if scope["method"] != "POST" or headers.get("content-type") != "application/json":
        return None
    path, role, key = scope["path"], call.caller.role, headers.get("idempotency-key")
    asked: Sync | Submission
    try:
        if path == "/v1/agent/sync" and role is Role.AGENT:
            asked = Sync.model_validate_json(body)
        elif (
            path == "/v1/transfers"
            and role in (Role.USER, Role.ADMIN)
            and len(key or "") <= transfers.LONGEST_KEY
        ):
            asked = Submission.model_validate_json(body)
        else:
            return None
    except ValidationError:
        return None
    return await (
        agents.sync(asked, call) if isinstance(asked, Sync) else transfers.submit(asked, call, key or None)
    )
