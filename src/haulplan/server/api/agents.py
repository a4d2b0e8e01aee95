"""The routes that agents call."""

import json
import time

from fastapi import APIRouter, Response

from haulplan.protocol.agents import Join, Joined, Sync, Synced
from haulplan.server.api.callers import ByAgent
from haulplan.server.errors import Rejection, no_leader

router = APIRouter(prefix="/v1/agent", tags=["agents"])


@router.post("/sync", response_model=Synced)
async def sync(body: Sync, call: ByAgent) -> Response:
    """Reports go up; orders and surveys come down."""
    service, fleet, node = call.service, call.service.fleet, call.caller.token.name
    service.hear(node, body)
    await fleet.await_news(node, body)
    call.caller.check()
    if service.stopped.is_set():
        raise no_leader()
    version, orders = body.orders_version or "", "null"
    is_only_a_report = not body.wait_s and (body.reports or body.survey_results)
    if version != fleet.version_of(node) and not is_only_a_report:
        version, orders = fleet.version_of(node), f"[{','.join(fleet.agents[node].orders.values())}]"
        # An order leaves only once it is durable, which a former leader cannot make it.
        await service.journal.commit()
    surveys = [survey.model_dump() for survey in fleet.take_surveys(node, body)]
    head = json.dumps({"server_time_s": time.time(), "orders_version": version, "surveys": surveys})
    return Response(f'{head[:-1]},"orders":{orders}}}', media_type="application/json")


@router.post("/join")
async def join(body: Join, call: ByAgent) -> Joined:
    """Gives the agent its certificate, or a new one."""
    service, node = call.service, call.caller.token.name
    if body.node != node:
        raise Rejection(403, f"this token is for the node {node}, not {body.node[:80]!r}")
    certificate_pem = service.authority.agent_pem(node, body.signing_request_pem)
    await call.commit("join", node)
    return Joined(certificate_pem=certificate_pem, authority_pem=service.authority.certificate_pem)
