"""Makes a store. It removes nothing but what an earlier run can be shown to have written, and only when asked."""

import json
from collections.abc import Mapping
from contextlib import suppress

from raysampler.errors import InputError
from raysampler.store.catalogue import Catalogue, encode, salvage
from raysampler.store.keys import CREATING, MANIFEST, PROGRESS, ROOT, SPARE, checkpoint_key, is_claim
from raysampler.store.objects import Folder, Objects


def existing_run(objects: Objects) -> Catalogue | None:
    """The run in a place, even a damaged one. None if the place is free; anything else is refused."""
    if isinstance(objects, Folder) and objects.root.is_file():
        raise InputError(f"{objects.name} is a file. Give a new folder as the store.")
    if any(data is not None for data in objects.get_all([ROOT, MANIFEST])):
        return salvage(objects)[0]
    if _unfinished(objects):
        return None
    with suppress(FileNotFoundError):  # a bucket that does not exist gets its message from the first write
        for key, _ in objects.sizes():
            if not is_claim(key):
                if any(data is not None for data in objects.get_all([PROGRESS, checkpoint_key(0)])):
                    salvage(objects)
                raise InputError(f"{objects.name} holds other files, such as {key}. Give a new or empty folder.")
    return None


def create(objects: Objects, content: Mapping[str, bytes], progress: bytes, replaced: Catalogue | None) -> Catalogue:
    """Make an empty run of these Zarr objects and input tables, in place of the `replaced` one.

    Until that is done a note names what both runs own, so that the next try can clear up after a kill.
    """
    plain = Catalogue(json.loads(content[ROOT]))
    fixed = {key: content[key] for key in plain.fixed_keys()}
    new = plain.sealed(fixed)
    earlier = [replaced] if replaced else _unfinished(objects)
    present = [key for key, _ in objects.sizes()]
    ours = {key for key in present if any(run.owns(key) for run in earlier)}
    for key in present:
        if key not in ours and new.owns(key):
            raise InputError(f"{objects.name} holds {key}, which no run wrote. Move it, or choose another store.")
    objects.put(CREATING, encode([{"root": run.root, "contents": run.contents} for run in [*earlier, new]]))
    for keys in ({MANIFEST}, {ROOT}, ours - {MANIFEST, ROOT}):
        if keys & ours:
            objects.remove(keys)
    objects.put_all(
        {key: content[key] for key in content if key != ROOT} | {SPARE: new.spare(fixed), PROGRESS: progress}
    )
    objects.put(MANIFEST, new.manifest())
    objects.put(ROOT, encode(new.root))
    objects.remove([CREATING])
    return new


def finish_creation(objects: Objects) -> None:
    """Complete a creation that was killed in its last steps. No chain runs while the note of it remains."""
    if not (runs := _unfinished(objects)):
        return
    if objects.get(ROOT) is None and objects.get(MANIFEST) == runs[-1].manifest():
        objects.put(ROOT, encode(runs[-1].root))
    if objects.get(ROOT) is not None:
        objects.remove([CREATING])


def _unfinished(objects: Objects) -> list[Catalogue]:
    with suppress(ValueError, TypeError):
        return [Catalogue(**run) for run in json.loads(objects.get(CREATING) or b"")]
    return []
