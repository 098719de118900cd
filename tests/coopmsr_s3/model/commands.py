"""Each of the store's commands, with what the reference learns from it and may expect of it."""

import io
import os
import tempfile
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

import pytest

from coopmsr_gateway._api.catalog import Catalog
from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_s3 import ConditionError, DataLostError, NotFoundError, StoreError, UnavailableError
from coopmsr_s3._catalog.joining import labelling
from coopmsr_s3._catalog.members import labels
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.manifests import multipart_etag
from coopmsr_s3._format.names import LABEL, Kind, parse_name
from tests.coopmsr_s3.model.conditions import Conditions
from tests.coopmsr_s3.model.stage import BUCKET, FOLDER, KEYS, STRIPE

_A_LONG_TIME = 30 * 86400


class Commands(Conditions):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._values = 0
        self._uploads = {}
        self._files = {}

    def init(self, format=3, size=None, race=()):
        """With an object, if it has a size. The steps of a `race` to start the store come first."""
        for name, *arguments in race:
            getattr(self, name)(*arguments)
        self.finish_all()
        self.down()
        held = (node.held[LABEL].content for node in self.nodes if LABEL in node.held)
        assert len({Label.load(label).store for label in held}) < 2, "a store may not have two ids"
        with pytest.MonkeyPatch.context() as patch:
            for module in (labelling, labels):
                patch.setattr(module, "FORMAT", format)
            self.store.init()
            if size is not None:
                self.put(KEYS[0], size)

    def try_to_init(self, cues=()):
        def command():
            with suppress(UnavailableError):
                self._new_store(False).init()

        self._start(command, cues)

    def put(self, key, size, skew=0, cues=(), condition=None):
        value = self._new_value(size)
        expects, options = self._expect(key, condition)

        def command():
            needs_a_file = any(event == ("truncate",) for _, _, event in cues)
            with tempfile.TemporaryFile() if needs_a_file else io.BytesIO() as source:
                self.world.process.source = source if needs_a_file else None
                source.write(value)
                source.seek(0)
                is_promised = not needs_a_file and len(value) % 2
                self.store.put(source, key, size=len(value) if is_promised else None, **options)

        self._start(partial(self._write, key, value, command, True, expects), cues, skew=skew)

    def rm(self, key, skew=0, cues=(), condition=None):
        expects, options = self._expect(key, condition)
        if "if_absent" in options:
            expects, options = self._expect(key, "any")
        command = partial(self.store.rm, key, **options)
        self._start(partial(self._write, key, None, command, True, expects), cues, skew=skew)

    def purge(self, key, cues=()):
        """The manual lets no other write run beside one that may find the nodes full."""
        if any(node.is_full for node in self.nodes):
            self.finish_all()
            cues = [cue for cue in cues if cue[2] != ("pause",)]
        self.was_purged = True
        can_succeed = all(node.can_be_purged for node in self.truth.places(key))
        command = partial(self.store.rm, key, purge=True)
        self._start(partial(self._write, key, None, command, can_succeed), cues, is_upkeep=True)

    def upload(self, key, sizes, cues=()):
        """Begin one, and send its parts. Completing or aborting takes the key's last."""
        values = [self._new_value(size) for size in sizes]

        def command():
            with suppress(StoreError):
                upload = self.store.begin_upload(key)
                parts = [upload.put_part(n, io.BytesIO(v)) for n, v in enumerate(values, 1)]
                self._uploads[key] = upload, parts, b"".join(values)

        self._start(command, cues)

    def complete(self, key, skew=0, cues=(), condition=None):
        if key in self._uploads:
            expects, options = self._expect(key, condition)
            upload, parts, value = self._uploads[key]
            # Only a cue can take away the copies that show it.
            is_spent = not cues and self._was_replaced(key, upload.id)

            def command():
                upload.complete(parts, **options)
                assert not is_spent, "an upload takes effect again, as it may not"

            is_intact = self._is_open_and_whole(key, upload.id, parts)
            write = partial(self._write, key, value, command, is_intact, expects)
            self._start(write, cues, skew=skew)

    def confirm(self, key, cues=()):
        """It acknowledges a completion that had failed."""

        def command():
            # While it is paused, another write may replace the object, and gc take it.
            count = self.truth.count_ever if cues or self.truth.is_dropping else self.truth.count
            with suppress(StoreError):
                upload, parts, _ = self._uploads[key]
                upload.confirm(multipart_etag([part.etag for part in parts]))
                copies = {
                    write: count(commit.path)
                    for write in self.registers[key].writes
                    for commit in write.commits
                    if commit.completes(upload.id)
                }
                assert max(copies.values()) >= self.config.write_quorum, "too few copies"
                self._acknowledge(key, max(copies, key=copies.get))

        if key in self._uploads:
            self._start(command, cues)

    def abort(self, key, cues=()):
        def command():
            with suppress(StoreError):
                self._uploads[key][0].abort()

        if key in self._uploads:
            self._start(command, cues)

    def put_folder(self, changed, cues=()):
        """The files of the `changed` keys get other bytes, and keep their size and time."""
        for key in KEYS:
            if key in changed or key not in self._files:
                self._files[key] = self._new_value(1, padded=True)
        files = dict(self._files)

        def command(on_result):
            with tempfile.TemporaryDirectory() as folder:
                for key, value in files.items():
                    (path := Path(folder, os.path.basename(key))).write_bytes(value)
                    os.utime(path, (1, 1))
                self.store.put_folder(folder, FOLDER, on_result=on_result)

        self._start(partial(self._write_folder, files, command), cues)

    def rm_folder(self, cues=()):
        def command(on_result):
            with suppress(NotFoundError):
                self.store.rm_folder(FOLDER, on_result=on_result)

        self._start(partial(self._write_folder, dict.fromkeys(self.registers), command), cues)

    def delete_bucket(self, cues=()):
        """It may write nothing but its own key's deletion. Yet success vouches for every key."""

        def command():
            allowed = {key: self._watch(key) for key in KEYS}
            shown = [key for key in KEYS if self.truth.shows_a_sign(key) and not cues]
            with self._writing({BUCKET: None}, can_succeed=False) as writes:
                try:
                    Catalog(self.store).delete(FOLDER)
                except S3Error:
                    self.registers[BUCKET].writes.remove(writes[BUCKET])
                    return
                if writes[BUCKET].commits or (self._shows_a_commit(BUCKET) and not cues):
                    self._acknowledge(BUCKET, writes[BUCKET])
                for key in KEYS:
                    assert None in allowed[key](), f"a bucket goes that may not, with {key} in it"
                for key in shown:
                    self._acknowledge(key, self.registers[key].begin(None, self.world.now))

        self._start(command, cues, is_upkeep=True)

    def get(self, key, cues=()):
        def command():
            allowed = self._watch(key)
            with suppress(UnavailableError, DataLostError):
                assert self.read(key) in allowed(), f"{key} has a value that it may not"

        self._start(command, cues)

    def get_folder(self, cues=()):
        def command():
            allowed = {key: self._watch(key) for key in KEYS}
            with tempfile.TemporaryDirectory() as folder, suppress(StoreError):
                self.store.get_folder(FOLDER, folder)
                for path in Path(folder).iterdir():
                    key = f"{FOLDER}/{path.name}"
                    assert path.read_bytes() in allowed[key](), f"{key} has a value that it may not"

        self._start(command, cues)

    def get_versions(self, cues=()):
        def command():
            with suppress(UnavailableError):
                for found in list(self.store.versions()):
                    writes = self.registers[found.key].writes
                    write = next(w for w in writes for c in w.commits if c.name.id == found.version)
                    with suppress(UnavailableError, DataLostError):
                        value = self.read(found.key, found.version)
                        assert value in (write.value, None), f"a version of {found.key} is wrong"

        self._start(command, cues)

    def repair(self, deep=False, cues=()):
        self._start(partial(self.store.repair, deep=deep), cues, is_upkeep=True)

    def gc(self, age=0, cues=(), keep_uploads=_A_LONG_TIME):
        def command():
            with suppress(UnavailableError):
                self.store.gc(
                    keep_replaced=age,
                    abandon_after=age,
                    keep_uploads=keep_uploads,
                    keep_deletions=0 if self.forgets else _A_LONG_TIME,
                )

        self._start(command, cues, is_upkeep=True, keeps_replaced=age)

    def read(self, key, version=None):
        try:
            self.store.get(key, buffer := io.BytesIO(), version=version)
        except NotFoundError:
            return None
        except UnavailableError as error:
            if "a stream cannot be taken back" not in str(error):
                raise
            assert buffer.tell(), "a read fails as it may not, with nothing to take back"
            return self._read_to_a_file(key)
        return buffer.getvalue()

    def _read_to_a_file(self, key):
        with tempfile.TemporaryDirectory() as folder, suppress(NotFoundError):
            self.store.get(key, path := Path(folder, "file"))
            return path.read_bytes()

    def _new_value(self, size, padded=False):
        """Unless it is empty or `padded`, no other value has its length."""
        self._values += 1
        length = size and (200 if padded else size + self._values)
        return (b"%03d" % self._values * length)[:length]

    def _watch(self, key):
        """Return a function that gives the values that the key may have had since now."""
        register = self.registers[key]
        before, earlier = register.values, set(register.writes)
        return lambda: before | {w.value for w in register.writes if w not in earlier}

    def _was_replaced(self, key, id):
        """Whether it has a manifest that a later write has outdated, and that left some sign."""
        register = self.registers[key]
        own = {w: c for w in register.writes for c in w.commits if c.completes(id)}
        return not own.keys() & register.live and any(map(self.truth.is_known, own.values()))

    def _is_open_and_whole(self, key, id, parts):
        places = self.truth.places(key)
        paths = {path for node in places for path in node.held if id in path}
        kinds = [parse_name(path).kind for path in paths]
        is_open = Kind.UPLOAD in kinds and not {Kind.CLOSED, Kind.DISCARDED} & {*kinds}
        is_sound = all(node.has(path) for node in places for path in paths)
        is_new = not any(commit.completes(id) for commit in self.world.commits.values())
        return is_open and is_sound and is_new and kinds.count(Kind.PART) == len(parts)

    def _write(self, key, value, command, can_succeed=True, expects=None):
        allowed, commits = self._watch(key), expects and self.truth.copies_of_commits()
        with self._writing({key: value}, can_succeed) as writes:
            writes[key].expects = expects
            try:
                with self._completing_only_what_is_whole() if expects else nullcontext():
                    command()
                assert not expects or any(map(expects.is_met_by, allowed())), "it may not win"
                self._acknowledge(key, writes[key])
            except ConditionError as refusal:
                self.registers[key].refuse(writes[key])
                if refusal.reason == "conflict":
                    if len(value or b"") >= STRIPE and self.truth.copies_of_commits() != commits:
                        return  # Its shards cannot be sent again, to follow that commit.
                    raise
                assert not all(map(expects.is_met_by, allowed())), "it may not be refused"
                self._check_refusal(key, expects)
            except NotFoundError:
                if value is not None:
                    raise
                self.registers[key].writes.remove(writes[key])
                assert None in allowed(), f"rm does not find {key}"

    def _has_a_sound_quorum(self):
        return self.config.write_quorum <= min(
            sum(node.is_witness and not (node.is_down or node.is_full) for node in places)
            for places in self.truth.partitions()
        )

    def _write_folder(self, values, command):
        outcomes = {}

        def on_result(result):
            outcomes[result.key] = result
            if not result.reason:
                self._acknowledge(result.key, writes[result.key])

        shown = {key: self._shows_a_commit(key) for key in values}
        with self._writing(values) as writes:
            command(on_result)
            # Having no word on a key says that it is gone, or like rm, that it was never found.
            for key in values.keys() - outcomes.keys():
                if shown[key] and not self.world.process.cues:
                    self._acknowledge(key, writes[key])
                else:
                    self.registers[key].writes.remove(writes[key])
            if reasons := [result.reason for result in outcomes.values() if result.reason]:
                raise StoreError(reasons[0])

    @contextmanager
    def _writing(self, values, can_succeed=True):
        process = self.world.process
        has_room = self._has_a_sound_quorum() or process.is_upkeep
        must_succeed = can_succeed and has_room and not process.cues
        process.writes = {k: self.registers[k].begin(v, self.world.now) for k, v in values.items()}
        self._writers.append(process)
        try:
            yield process.writes
        except StoreError as error:
            assert not must_succeed, f"a write fails: {error}"
        finally:
            self._writers.remove(process)
            for write in process.writes.values():
                write.ended = min(write.ended, self.world.now)

    def _acknowledge(self, key, write):
        """One that found nothing to do vouches for the commit that it found."""
        if self.world.process.is_dead:
            return
        if not write.commits:
            same = [
                c for w in self.registers[key].writes if w.value == write.value for c in w.commits
            ]
            held = [commit for commit in same if self.truth.count(commit.path)]
            write.commits = sorted(held or same, key=lambda commit: commit.name.id)[-1:]
        self.world.acknowledged.update(commit.path for commit in write.commits)
        # Time alone orders a failed write whose traces are all on nodes that are down or emptied.
        # So it does what a purge has left on those alone.
        live = self.registers[key].live
        for other in self.registers[key].writes:
            has_failed = other in live and not other.acknowledged
            was_purged = not self.world.purged.isdisjoint(other.commits)
            if (has_failed or was_purged) and self.truth.outranks_unseen(other, write):
                other.ended = max(other.ended, write.began)
                if was_purged and write.expects and self.truth.count(other.commits[-1].path):
                    self.registers[key].has_forked = True
        write.acknowledged, write.ended = True, min(write.ended, self.world.now)

    def _shows_a_commit(self, key):
        commits = [commit for write in self.registers[key].writes for commit in write.commits]
        places = self.truth.places(key)
        return any(c.path in node.held for c in commits for node in places if not node.is_down)
