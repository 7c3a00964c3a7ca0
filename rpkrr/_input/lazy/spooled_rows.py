"""The rows of a call that has any lazy source among its arguments."""

from functools import partial

from rpkrr._input.encoding import Description, describe
from rpkrr._input.lazy.coded import CodedFile, Stored, stored
from rpkrr._input.lazy.source import PIECE_ROWS, Selection, Source, hold_all
from rpkrr._input.lazy.spool import Spool
from rpkrr._input.reader import Reader
from rpkrr._input.rows import RowsInMemory, Rules
from rpkrr._runtime.types import Data
from rpkrr._runtime.workers import Workers


class SpooledRows(RowsInMemory):
    """Those that are too many for memory are coded once, into a temporary file."""

    def __init__(self, arguments: dict[str, Data], workers: Workers, rules: Rules) -> None:
        self._sources = hold_all(list(arguments.values()), workers)
        self.workers, self._rules = workers, rules
        lazy = {name: one for name, one in arguments.items() if isinstance(one, Selection)}
        if len(self._sources) > 1 or len(lazy) < len(arguments):
            other = next(
                k for k in arguments if k not in lazy or lazy[k].source != self._sources[0]
            )
            self.require_own_order(f"{rules.name(other)} is paired with a lazy source by position")
        tables = {source: source.in_memory for source in self._sources}
        self._large = {name: one for name, one in lazy.items() if tables[one.source] is None}
        small = {k: one.of(tables[one.source]) for k, one in lazy.items() if k not in self._large}
        super().__init__(arguments | small, workers, rules, self._described_apart())

    def _of_source(self, source: Source) -> dict[str, Selection]:
        return {name: one for name, one in self._large.items() if one.source is source}

    def _of_piece(self, source: Source, place: int) -> dict[str, Description]:
        piece, rules = source.piece(place), self._rules
        each = self._of_source(source).items()
        parsed = {name: rules.parse(name, one.of(piece)) for name, one in each}
        return {name: describe(one, name, rules.aliases.get(name)) for name, one in parsed.items()}

    def _described_apart(self) -> dict[str, list[Description]]:
        found: dict[str, list[Description]] = {name: [] for name in self._large}
        for source in filter(self._of_source, self._sources):
            of_piece, places = partial(self._of_piece, source), range(source.piece_count)
            for described in self.workers.map(of_piece, places, "finding levels"):
                for name, one in described.items():
                    found[name].append(one)
        return found

    def _coded(self, source: Source, spool: Spool, place: int) -> dict[str, list[Stored]]:
        piece, found = source.piece(place), {}
        for name, one in self._of_source(source).items():
            columns = self._rules.parse(name, one.of(piece))
            reader = Reader(columns, self.encodings[name], place * PIECE_ROWS)
            found[name] = stored(reader.read(slice(None)), spool)
        return found

    def _readers_apart(self) -> dict[str, Reader]:
        found: dict[str, Reader] = {}
        for source in filter(self._of_source, self._sources):
            spool = Spool()
            self.workers.cleanups.callback(spool.close)
            of_piece, places = partial(self._coded, source, spool), range(source.piece_count)
            pieces = list(self.workers.map(of_piece, places, "coding rows"))
            for name in pieces[0]:
                found[name] = CodedFile([piece[name] for piece in pieces], spool, self.length)
        return found

    def require_own_order(self, reason: str) -> None:
        for source in self._sources:
            source.require_order(reason, self.workers)
