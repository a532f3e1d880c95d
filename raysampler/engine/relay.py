"""The store as a worker that cannot reach it has it: each request is carried out by the coordinator's process."""

import threading
from collections.abc import Collection, Iterator, Mapping
from queue import SimpleQueue
from typing import Any

from raysampler.store.objects import Objects

Request = tuple[str, Any]
Answer = tuple[Any, Exception | None]


class Relay(Objects):
    def __init__(self, name: str) -> None:
        self.name = self.url = name
        self._requests: SimpleQueue[Request] = SimpleQueue()
        self._answers: SimpleQueue[Answer] = SimpleQueue()
        self._asking = threading.Lock()

    def exchange(self, answer: Answer | None) -> Request:
        """Take the answer to the last request, and wait for the next one."""
        if answer:
            self._answers.put(answer)
        return self._requests.get()

    def get(self, key: str) -> bytes | None:
        return self.get_all([key])[0]

    def get_all(self, keys: Collection[str]) -> list[bytes | None]:
        return self._ask("get_all", list(keys)) if keys else []

    def put_all(self, objects: Mapping[str, bytes]) -> None:
        self._ask("put_all", dict(objects))

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        return iter(self._ask("sizes", prefix))

    def remove(self, keys: Collection[str]) -> None:
        self._ask("remove", list(keys))

    def _ask(self, method: str, argument: Any) -> Any:
        with self._asking:
            self._requests.put((method, argument))
            result, error = self._answers.get()
        if error:
            raise error
        return result


def carry_out(objects: Objects, request: Request) -> Answer:
    method, argument = request
    try:
        result = getattr(objects, method)(argument)
        return list(result) if method == "sizes" else result, None
    except Exception as error:
        return None, error
