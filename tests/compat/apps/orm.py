"""SQLAlchemy's asyncio ORM, unmodified. Prints the module that it switched with."""

import asyncio

import greenlet
from sqlalchemy import ForeignKey, func, select
from sqlalchemy.exc import IntegrityError, MissingGreenlet, StatementError
from sqlalchemy.ext.asyncio import AsyncAttrs, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

AUTHORS, BOOKS = 20, 5


class Base(AsyncAttrs, DeclarativeBase):
    pass


class Author(Base):
    __tablename__ = "author"
    id: Mapped[int] = mapped_column(primary_key=True)
    books: Mapped[list["Book"]] = relationship()


class Book(Base):
    __tablename__ = "book"
    id: Mapped[int] = mapped_column(primary_key=True)
    pages: Mapped[int]
    author_id: Mapped[int] = mapped_column(ForeignKey("author.id"))


async def fails(awaitable, *errors):
    try:
        await awaitable
    except errors:
        return True
    return False


async def main():
    engine = create_async_engine("sqlite+aiosqlite:///library.db", connect_args={"timeout": 100})
    sessions = async_sessionmaker(engine)

    async def write(number):
        async with sessions.begin() as session:
            session.add(Author(id=number, books=[Book(pages=number) for _ in range(BOOKS)]))

    async def read(number):
        async with sessions() as session:
            author = await session.get(Author, number)
            return sum(book.pages for book in await author.awaitable_attrs.books)

    async def load_outside_a_greenlet():
        async with sessions() as session:
            return (await session.get(Author, 1)).books

    async def be_cancelled():
        def query(session):
            task.cancel()
            return session.get(Author, 1)

        task = asyncio.current_task()
        async with sessions() as session:
            await session.run_sync(query)

    try:
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        await asyncio.gather(*map(write, range(AUTHORS)))
        pages = await asyncio.gather(*map(read, range(AUTHORS)))
        assert pages == [number * BOOKS for number in range(AUTHORS)]
        assert await fails(write(1), IntegrityError)
        assert await fails(load_outside_a_greenlet(), MissingGreenlet, StatementError)
        async with sessions() as session:
            assert await session.scalar(select(func.count(Book.id))) == AUTHORS * BOOKS
            streamed = await session.stream_scalars(select(Author.id).order_by(Author.id))
            assert [number async for number in streamed] == list(range(AUTHORS))
            switcher = await session.run_sync(lambda _: greenlet.getcurrent())
        assert await fails(asyncio.create_task(be_cancelled()), asyncio.CancelledError)
    finally:
        await engine.dispose()
    assert isinstance(switcher, greenlet.greenlet) and switcher.dead
    print(greenlet.__name__)


asyncio.run(main())
