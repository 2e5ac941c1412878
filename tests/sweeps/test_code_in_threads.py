"""A sweep's threads fingerprint the user's code side by side."""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from lit_adana import source_code


def side_by_side(task, threads=4):
    """Each thread calls it at another depth of its stack, as a sweep's do."""

    def nested(depth):
        return nested(depth - 1) if depth else task()

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(nested, range(threads)))


def test_threads_may_switch_while_a_file_is_parsed(tmp_path):
    script = tmp_path / "train.py"
    script.write_text("\n".join(f"x{line} = f(a + {line}, b)" for line in range(300)))
    alone = source_code.fingerprint(script)

    def let_another_thread_run(phase, info):
        time.sleep(0.001)

    threshold = gc.get_threshold()
    gc.set_threshold(700)  # Python's default, at which parsing this file sets off collections
    gc.callbacks.append(let_another_thread_run)
    try:
        for _ in range(10):  # a round often misses the moment
            assert side_by_side(lambda: source_code.fingerprint(script)) == [alone] * 4
    finally:
        gc.callbacks.remove(let_another_thread_run)
        gc.set_threshold(*threshold)


def test_threads_may_switch_while_imports_are_looked_up(tmp_path, monkeypatch):
    (tmp_path / "train.py").write_text("import helper")
    (tmp_path / "helper.py").write_text("x = 1")

    class SlowFinder:
        def invalidate_caches(self):
            time.sleep(0.05)

    # Python drops the entries without a finder, and fails if another thread has done so since it listed them.
    monkeypatch.setattr(sys, "path_importer_cache", {str(tmp_path / "slow"): SlowFinder(), "absent": None})
    found = side_by_side(lambda: source_code.of_files([tmp_path / "train.py"], [str(tmp_path)]))
    assert [sorted(file.name for file in files) for files in found] == [["helper.py", "train.py"]] * 4
