"""Loading a folder that is being recorded to does not disturb the rig."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import local_torch as lt

PROBLEM = lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1]))
RIG = """
import sys, local_torch as lt
explorer = lt.Explorer(lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1])), folder=sys.argv[1])
for step, _ in enumerate(sys.stdin):
    explorer.tell([step / 10], [0.5], [step / 10 + 0.1])
    print(step, flush=True)
"""


@pytest.mark.slow
def test_a_folder_that_another_process_records_to_gives_a_copy(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", RIG, tmp_path], **pipes) as rig:

        def step():
            print(file=rig.stdin, flush=True)
            return int(rig.stdout.readline())

        assert [step(), step()] == [0, 1]
        files = {path: path.stat() for path in tmp_path.iterdir() if path.suffix}
        with pytest.warns(UserWarning, match="records nothing"), lt.Explorer.load(tmp_path) as copy:
            copy.tell([0.9], [0.9], [0.9])
        assert len(copy.sources) == 3
        assert all(path.stat().st_ino == before.st_ino for path, before in files.items())
        assert [step(), step()] == [2, 3]
        rig.kill()  # which frees the folder
    with lt.Explorer.load(tmp_path) as explorer:
        explorer.tell([0.4], [0.5], [0.5])
    assert lt.Explorer.load(tmp_path).transitions[0][:, 0] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])


def test_so_does_one_that_another_thread_records_to(tmp_path):
    with ThreadPoolExecutor(1) as rig:
        explorer = rig.submit(lt.Explorer, PROBLEM, folder=tmp_path).result()
        with pytest.warns(UserWarning, match="records nothing"):
            lt.Explorer.load(tmp_path).tell([0.9], [0.9], [0.9])
        rig.submit(explorer.tell, [0.1], [0.5], [0.2]).result()
        rig.submit(explorer.close).result()
        assert lt.Explorer.load(tmp_path).transitions[0].tolist() == [[0.1]]
