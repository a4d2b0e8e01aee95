"""`network show | convert | draw | path`: looking at a network file."""

import sys
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from haulplan.cli.output import JsonFlag, print_json, print_table, warn
from haulplan.cli.reading_flags import DefaultCapacity, NetworkArgument, load_network
from haulplan.model.errors import HaulplanError, InputError
from haulplan.model.network import Link, Network, Node
from haulplan.model.request import check_nodes, make_request
from haulplan.model.units import format_duration, format_rate

if TYPE_CHECKING:
    from haulplan.scheduling.topology import Lane, Topology

network = typer.Typer(help="Check, convert and draw a network file.")

Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: standard output.")
]
_ROUTES_SHOWN = 4


@network.command()
def show(file: NetworkArgument, default_capacity: DefaultCapacity = None, as_json: JsonFlag = False) -> None:
    """List the nodes and links, and warn of what looks wrong."""
    from haulplan.formats.oddities import oddities
    from haulplan.scheduling.routing import routing_warnings

    loaded = load_network(file, default_capacity)
    if as_json:
        nodes, links = map(_node_json, loaded.nodes.values()), map(_link_json, loaded.links)
        print_json({"nodes": list(nodes), "links": list(links), "headroom": loaded.headroom})
    else:
        _print_network(loaded)
    sys.stdout.flush()  # the warnings come last, where they are seen
    for warning in (*oddities(loaded), *routing_warnings(loaded)):
        warn(warning)


@network.command()
def convert(file: NetworkArgument, output: Output = None, default_capacity: DefaultCapacity = None) -> None:
    """Write the network as our YAML, ready to edit."""
    from haulplan.formats import network_to_document
    from haulplan.formats.documents import yaml_text

    _write(yaml_text(network_to_document(load_network(file, default_capacity))), output, file)


@network.command()
def draw(file: NetworkArgument, output: Output = None, default_capacity: DefaultCapacity = None) -> None:
    """Write an SVG picture: a map, if the nodes have coordinates."""
    from haulplan.formats import drawing

    if output is not None and output.suffix.lower() in (".png", ".jpg", ".jpeg", ".pdf"):
        raise InputError(f"--output: the picture is SVG, so name it {output.with_suffix('.svg')}")
    _write(drawing.draw(load_network(file, default_capacity)), output, file)


@network.command()
def path(
    file: NetworkArgument,
    source: Annotated[str, typer.Argument(help="A node.")],
    destination: Annotated[str, typer.Argument(help="Another node.")],
    default_capacity: DefaultCapacity = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the network's own path between two nodes, and the routes through relays."""
    from haulplan.formats.text import tidy_name
    from haulplan.scheduling.routing import Ends, Routes
    from haulplan.scheduling.topology import Topology

    loaded, source, destination = load_network(file, default_capacity), *map(tidy_name, (source, destination))
    check_nodes(
        make_request(id="", sources=[source], destinations=[destination], now_s=0, size_bytes=0), loaded
    )
    topology = Topology(loaded)
    lanes = Routes(topology).candidates(Ends(source, (destination,)), _ROUTES_SHOWN)
    if not lanes:
        raise HaulplanError(f"no path leads from {source} to {destination}")
    routes = [_route_json(topology, lane) for lane in lanes]
    if as_json:
        print_json({"routes": routes})
    else:
        print_table(("PATH", "RELAYS", "DELAY", "CAPACITY", "LIMITED BY"), map(_route_row, routes))
    parents = topology.path_tree(source).parents
    forks = (head for _, head in pairwise(routes[0]["nodes"]) if len(parents[head]) > 1)
    if fork := next(forks, None):
        warn(f"paths from {source} to {fork} tie. Set `metric` on the links to match the network's routing")


def _print_network(loaded: Network) -> None:
    routers = sum(node.router for node in loaded.nodes.values())
    among = f" ({_counted(routers, 'router')})" if routers else ""
    counts = f"{_counted(len(loaded.nodes), 'node')}{among}, {_counted(len(loaded.links), 'link')}"
    print(f"{counts}, {loaded.headroom * 100:g}% headroom\n")
    print_table(("NODE", "KIND", "MAX IN", "MAX OUT"), map(_node_row, loaded.nodes.values()))
    print()
    print_table(("LINK", "FROM", "TO", "CAPACITY", "DELAY", "METRIC", "NOTES"), map(_link_row, loaded.links))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _node_row(node: Node) -> tuple[str, ...]:
    limits = node.max_in_bytes_per_s, node.max_out_bytes_per_s
    shown = ("-" if limit is None else format_rate(limit) for limit in limits)
    return node.name, "router" if node.router else "agent", *shown


def _link_row(link: Link) -> tuple[str, ...]:
    from haulplan.formats.calendar_document import rule_to_document

    notes = ["one way"] if link.one_way else []
    notes += [" ".join(rule_to_document(rule).values()) for rule in link.calendar]
    notes += ["load from Prometheus"] if link.load_query or link.reverse_load_query else []
    measures = format_rate(link.bytes_per_s), _delay_text(link.delay_s), f"{link.metric:g}"
    return link.id, link.tail, link.head, *measures, "; ".join(notes)


def _delay_text(delay_s: float) -> str:
    return format_duration(delay_s) if delay_s else "-"


def _node_json(node: Node) -> dict[str, Any]:
    return {
        "name": node.name,
        "router": node.router,
        "max_in_bytes_per_s": node.max_in_bytes_per_s,
        "max_out_bytes_per_s": node.max_out_bytes_per_s,
    }


def _link_json(link: Link) -> dict[str, Any]:
    from haulplan.formats.calendar_document import rule_to_document

    return {
        "id": link.id,
        "from": link.tail,
        "to": link.head,
        "bytes_per_s": link.bytes_per_s,
        "delay_s": link.delay_s,
        "metric": link.metric,
        "one_way": link.one_way,
        "calendar": [rule_to_document(rule) for rule in link.calendar],
    }


def _route_json(topology: "Topology", lane: "Lane") -> dict[str, Any]:
    rates = {topology.resources[index]: topology.resources[index].bytes_per_s / n for index, n in lane.uses}
    narrowest = min(rates, key=rates.__getitem__)
    return {
        "nodes": [lane.route.source, *(arc.head for arc in lane.route.arcs)],
        "links": [arc.link_id for index in lane.resources for arc in topology.resources[index].arcs],
        "relays": [hop.sender for hop in lane.route.hops[1:]],
        "delay_s": lane.delay_s,
        "bytes_per_s": rates[narrowest],
        "limited_by": narrowest.label,
    }


def _route_row(route: dict[str, Any]) -> tuple[str, ...]:
    measures = _delay_text(route["delay_s"]), format_rate(route["bytes_per_s"])
    return " > ".join(route["nodes"]), ", ".join(route["relays"]) or "-", *measures, route["limited_by"]


def _write(text: str, output: Path | None, original: Path) -> None:
    if output is None or str(output) == "-":
        sys.stdout.buffer.write(text.encode())
    elif output.exists() and original.exists() and output.samefile(original):
        raise InputError(f"--output: {output} is the file that is being read")
    else:
        output.write_text(text, encoding="utf-8")
