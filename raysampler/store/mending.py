"""Puts right what needs no sampling, from the copies that a store keeps. The caller holds the lease."""

from dataclasses import replace

from raysampler.store.catalogue import Catalogue, encode, manifest_lags, read_spare
from raysampler.store.checkpoints import Checkpoint
from raysampler.store.chunks import counting_chunk
from raysampler.store.inspection import Inspection
from raysampler.store.keys import MANIFEST, MILESTONES, ROOT, SPARE, checkpoint_key, ledger_key
from raysampler.store.objects import Objects
from raysampler.store.publishing import node_bytes, put_root


def seal(objects: Objects, inspection: Inspection) -> Catalogue:
    """Give a whole store of an earlier release its ledgers and checksums. They count once the manifest is there."""
    catalogue = inspection.catalogue
    if catalogue.contents:
        if manifest_lags(objects, catalogue):
            put_root(objects, catalogue)
        return catalogue
    for number, record in enumerate(inspection.chains):
        saved = Checkpoint.decode(objects.get(checkpoint_key(number)))
        if saved and record.ledger:
            objects.put(checkpoint_key(number), replace(saved, ledger=record.ledger).encode())
            objects.put(ledger_key(number), record.ledger.encode())
            record.readable = record.ledger.draws
    fixed = _fixed(objects, catalogue)
    catalogue = catalogue.sealed(fixed)
    objects.put(SPARE, catalogue.spare(fixed))
    objects.put(MANIFEST, catalogue.manifest())
    objects.put(ROOT, encode(catalogue.root))
    return catalogue


def mend(objects: Objects, inspection: Inspection) -> None:
    """Mend the metadata, labels, data and ledgers. What has no sound copy stays as it is."""
    catalogue, faults, mended = inspection.catalogue, inspection.faults, {}
    fixed, spare = set(catalogue.fixed_keys()), read_spare(objects)[1]
    misplaced = objects.get(SPARE) if SPARE in faults else None  # an object may have changed places with its copy
    for key in faults:
        path, _, index = key.rpartition("/c/")
        if key.endswith(f"/{ROOT}"):
            mended[key] = node_bytes(catalogue.nodes[key.removesuffix(f"/{ROOT}")])
        elif path in catalogue.growing and path not in catalogue.grids:
            mended[key] = counting_chunk(catalogue.nodes[path], int(index), catalogue.nodes[path]["shape"][0])
        elif key in fixed and catalogue.contents:
            for data in filter(None, (spare.get(key), misplaced)):
                if catalogue.holds(key, data):
                    mended[key] = data
    for number, record in enumerate(inspection.chains):
        if ledger_key(number) in faults and record.checkpoint and record.ledger:
            mended[ledger_key(number)] = record.ledger.encode()
    objects.put_all(mended)
    if SPARE in faults and not fixed & (faults.keys() - mended.keys()):
        objects.put(SPARE, catalogue.spare(_fixed(objects, catalogue)))
    if catalogue.contents and {ROOT, MANIFEST} & faults.keys():
        put_root(objects, catalogue)


def drop_bad_milestones(objects: Objects, inspection: Inspection) -> None:
    if bad := [key for key in inspection.kept(MILESTONES) if key in inspection.faults]:
        objects.remove(bad)


def _fixed(objects: Objects, catalogue: Catalogue) -> dict[str, bytes]:
    keys = catalogue.fixed_keys()
    return {key: data or b"" for key, data in zip(keys, objects.get_all(keys), strict=True)}
