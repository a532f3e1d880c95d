"""Changes what readers see. The count comes last, after every chain has committed the draws that it covers."""

import copy
from typing import Any

from raysampler.store.catalogue import Catalogue, encode
from raysampler.store.chunks import chunk_sizes, counting_chunk
from raysampler.store.keys import MANIFEST, ROOT
from raysampler.store.objects import Objects


def publish(objects: Objects, before: Catalogue, chains: int, draws: int, **attrs: Any) -> Catalogue:
    """Show `draws` of each of `chains`, and change root attributes. Neither count ever goes back."""
    counts = {"chain": max(chains, before.chains), "draw": max(draws, before.draws)}
    after = Catalogue(copy.deepcopy(before.root), before.contents)
    after.attrs.update(attrs)
    labels: dict[str, bytes] = {}
    nodes = {}
    for path, node in after.growing.items():
        earlier = node["shape"]
        node["shape"] = [counts.get(dim, size) for dim, size in zip(node["dimension_names"], earlier, strict=True)]
        if node["shape"] == earlier:
            continue
        nodes[f"{path}/{ROOT}"] = node_bytes(node)
        if len(earlier) == 1:
            length, count = chunk_sizes(node)[0], node["shape"][0]
            indices = range(earlier[0] // length, -(-count // length))
            labels |= {f"{path}/c/{index}": counting_chunk(node, index, count) for index in indices}
    if nodes:
        objects.put_all(labels)
        objects.put_all(nodes)
    if nodes or attrs:
        put_root(objects, after)
    return after


def put_root(objects: Objects, catalogue: Catalogue) -> None:
    """The manifest follows the root, so a root that is behind its manifest has been put back."""
    objects.put(ROOT, encode(catalogue.root))
    objects.put(MANIFEST, catalogue.manifest())


def node_bytes(node: dict[str, Any]) -> bytes:
    return encode({key: value for key, value in node.items() if key != "consolidated_metadata"})
