"""Runs the readers and gmsh in the tests' own process, since each child process takes 0.4 s."""

import pytest


@pytest.fixture
def child_processes():
    """Makes a test use real child processes, as the slow tests do."""


@pytest.fixture(autouse=True)
def readers_in_process(request, monkeypatch):
    from nwplmm_fenicsx.domains.files.isolation import result_or_error
    from nwplmm_fenicsx.errors import InputError

    def in_process(work, *arguments, seconds=None):
        if isinstance(result := result_or_error(work, arguments), InputError):
            raise result
        return result

    if "child_processes" in request.fixturenames or request.node.get_closest_marker("slow"):
        return
    for module in ("export", "files.mesh_source", "shapes.mirroring"):
        monkeypatch.setattr(f"nwplmm_fenicsx.domains.{module}.isolated", in_process)
