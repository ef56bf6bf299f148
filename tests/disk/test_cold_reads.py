"""Gets of keys that are not in memory, while the disk takes its time."""

import concurrent.futures

import harness


def test_a_message_asks_for_its_pages_together_and_holds_up_no_cached_key(disk, start, filled):
    keys = list(filled.values)
    cached, cold = keys[0], keys[100::100]
    daemon = start(workers=1)
    assert daemon.read([cached]) == {cached: filled.values[cached]}

    with concurrent.futures.ThreadPoolExecutor() as threads:
        disk.stall_reads()
        try:
            answers = threads.submit(daemon.read, cold)
            harness.wait_until(lambda: disk.reads_in_flight() >= 8)
            assert daemon.read([cached]) == {cached: filled.values[cached]}
            assert not answers.done()
        finally:
            disk.release()
        assert answers.result() == {key: filled.values[key] for key in cold}
