"""Whether the database answers, so that no worker has to wait to find out that it does not."""

import asyncio

from service.runtime.store.database import Database

_POLL_SECONDS = 0.5


class DatabaseWatch:
    """A database that is full is not `down`, since reading and deleting still work. But it is not
    `up` either."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._check: asyncio.Future[None] | None = None
        self.down = False

    @property
    def up(self) -> bool:
        return not self.down and self._database.unwritten_bytes is None

    def hear_of(self, unwritten_bytes: int | None) -> None:
        """Of a write that a worker had no room for, if there was one."""
        if unwritten_bytes is not None:
            self._database.unwritten_bytes = unwritten_bytes

    async def run(self) -> None:
        while True:
            await self._checked()
            if not self.down:
                await asyncio.to_thread(self._database.check_room)
            await asyncio.sleep(_POLL_SECONDS)

    async def usable(self) -> bool:
        """If it was down, it is asked again, so that no request is refused once it is back."""
        if self.down:
            await self._checked()
        return not self.down

    async def _checked(self) -> None:
        if self._check is None or self._check.done():
            self._check = asyncio.ensure_future(self._ask())
        await asyncio.shield(self._check)

    async def _ask(self) -> None:
        self.down = not await asyncio.to_thread(self._database.answers)
