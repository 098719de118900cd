from contextlib import ExitStack, closing

import pytest

from coopmsr_s3._node.folder.bucket import FolderBucket


@pytest.fixture
def open_folder():
    with ExitStack() as stack:
        yield lambda path, timeout=120: stack.enter_context(
            closing(FolderBucket(str(path), timeout))
        )
