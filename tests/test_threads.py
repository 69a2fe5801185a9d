import itertools
import threading
import time

import pytest

from pathline.threads import single_threaded, thread_map


@pytest.fixture(autouse=True, params=["1", "2", "5"])
def threads(request, monkeypatch):
    monkeypatch.setenv("PATHLINE_THREADS", request.param)
    return int(request.param)


def test_each_job_is_done_once_and_results_keep_their_order(threads):
    done = []

    def job(k):
        time.sleep(0.001 * (k * 7 % 4))
        done.append((k, threading.get_ident()))
        return list(thread_map(abs, [-k, k]))

    assert list(thread_map(job, range(40))) == [[k, k] for k in range(40)]
    assert sorted(k for k, _ in done) == list(range(40))
    assert len({thread for _, thread in done}) <= threads


def test_an_error_comes_after_the_results_before_it():
    def job(k):
        time.sleep(0.01 * (k == 0))
        return 6 // (3 - k)

    results = thread_map(job, range(9))
    assert list(itertools.islice(results, 3)) == [2, 3, 6]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_an_endless_input_is_read_only_a_little_ahead(threads):
    source = itertools.count()
    assert list(itertools.islice(thread_map(abs, source), 10)) == list(range(10))
    assert next(source) <= 11 + 2 * threads


def test_maps_share_their_threads_and_one_that_is_closed_leaves_no_job_running(threads):
    begun, ended = [], []

    def job(k):
        begun.append(threading.current_thread())
        time.sleep(0.002 * k)
        ended.append(k)

    with single_threaded():
        for _ in range(3):
            results = thread_map(job, range(9))
            next(results)
            results.close()
            assert len(begun) == len(ended)
    assert len(set(begun)) <= threads
