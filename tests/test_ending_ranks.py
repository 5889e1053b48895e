"""One rank ends the whole job after an exception or a signal.

Here MPI is replaced by a mock of rank 1 of 2. tests/cli has the same cases on real ranks.
"""

import signal
from unittest.mock import Mock

import pytest

from nwplmm_fenicsx import environment, parallel
from nwplmm_fenicsx.api import program
from nwplmm_fenicsx.api.program import _stop
from nwplmm_fenicsx.environment import _report_and_end


class Aborted(BaseException):
    pass


@pytest.fixture
def world(monkeypatch):
    mpi = Mock()
    mpi.COMM_WORLD = Mock(rank=1, size=2, **{"Abort.side_effect": Aborted})
    for module in (environment, parallel, program):
        monkeypatch.setattr(module, "MPI", mpi)
    monkeypatch.setattr("time.sleep", lambda _: None)
    return mpi.COMM_WORLD


def test_an_exception_that_no_other_rank_has_ends_the_job(world, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "PATIENCE_SECONDS", 0)
    world.Dup().Ibarrier().Test.return_value = False
    with pytest.raises(Aborted), parallel.all_or_none(world):
        raise ValueError("on this rank only")
    world.Abort.assert_called_once_with(1)
    printed = capsys.readouterr().err
    assert "rank 1 failed" in printed and "on this rank only" in printed


def test_the_exception_hook_prints_and_then_ends_the_job(world, capsys):
    with pytest.raises(Aborted):
        _report_and_end(ValueError, ValueError("uncaught"), None)
    world.Abort.assert_called_once_with(1)
    assert "uncaught" in capsys.readouterr().err


def test_after_a_signal_other_ranks_give_rank_0_time_to_end_the_job(world, monkeypatch):
    handlers, alarms = {}, []
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr(signal, "alarm", alarms.append)
    _stop(signal.SIGTERM, None)
    assert (list(handlers), alarms) == ([signal.SIGALRM], [parallel.PATIENCE_SECONDS])
    world.Abort.assert_not_called()
