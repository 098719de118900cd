"""A worker's side of the link."""

import asyncio
import os
import socket
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import count

from coopmsr_gateway._listener import Listener
from coopmsr_gateway._workers.link import Link, Say


class SupervisorLink:
    """Brings clients, and is the `Lender` of the memory that all workers share. When the
    supervisor has gone it ends the process at once, as a kill of the whole gateway would.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._sending = threading.Lock()
        self._numbers = count()
        self._questions: dict[int, Future[bool]] = {}
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, *message: object) -> None:
        with self._sending:
            self._link.send(*message)

    def bring_clients_to(self, listener: Listener) -> None:
        self._listener, self._loop = listener, asyncio.get_running_loop()
        self.send(Say.READY)

    def take(self, amount: int, patience: float) -> bool:
        number, answer = self._ask(Say.TAKE, amount)
        if not wait([answer], patience).done:
            self.send(Say.WITHDRAW, number)
        return answer.result()

    def try_change(self, held: int, amount: int) -> bool:
        if amount > held:
            return self._ask(Say.GROW, held, amount)[1].result()
        self.send(Say.SHRINK, held, amount)
        return True

    def _ask(self, question: Say, *amounts: int) -> tuple[int, Future[bool]]:
        number = next(self._numbers)
        answer = self._questions[number] = Future()
        self.send(question, number, *amounts)
        return number, answer

    def _listen(self) -> None:
        try:
            while True:
                for message in self._link.receive():
                    match message:
                        case Say.ANSWER, number, answer:
                            self._questions.pop(number).set_result(answer)
                        case Say.CLIENT, is_served:
                            client = self._link.take_client()
                            with suppress(RuntimeError):  # The loop has ended.
                                self._loop.call_soon_threadsafe(self._attend, client, is_served)
        finally:
            os._exit(1)

    def _attend(self, client: socket.socket | None, is_served: bool) -> None:
        def report(_: object = None) -> None:
            self.send(Say.CLIENT_GONE, is_served)

        if client:
            self._listener.attend(client, is_served=is_served).add_done_callback(report)
        else:
            report()
