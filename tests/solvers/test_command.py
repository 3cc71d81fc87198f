import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from solver_support import MEAN, is_alive, lines, product_model, shell, wait_until
from support import model_of

import graphuq as gq
from graphuq.backends import run_batch
from graphuq.solvers import children


def test_a_solver_that_sees_2_of_4_inputs_runs_12_times(tmp_path):
    model = product_model(gq.external(shell(f'echo "$$ $PWD" >> {tmp_path}/log', directory=tmp_path / "runs")))
    result = gq.nipc(model, 4)
    assert result.mean == pytest.approx(MEAN, rel=1e-13)
    assert len(set(lines(tmp_path / "log"))) == 12 == result.cost.external_calls["sh"]
    assert gq.rule(model.inputs, 4).size == 256
    assert list((tmp_path / "runs").iterdir()) == []


def test_templates_files_and_formats(tmp_path):
    (tmp_path / "deck").write_bytes(b"\xb0C {x} $y\r\n{{ x }} {{x:.2f}} {{loads}} {{mesh}}\r\n")
    (tmp_path / "mesh.dat").write_text("7")
    command = gq.Command(
        ["cat", "mesh.dat"],
        templates={"in/deck": tmp_path / "deck"},
        files=[tmp_path / "mesh.dat"],
        directory=tmp_path / "runs",
        keep=True,
    )
    assert gq.external(command)(x=0.1 + 0.2, loads=np.array([1.0, 2.5]), mesh=40) == 7
    (written,) = (tmp_path / "runs").glob("*/in/deck")
    assert written.read_bytes() == b"\xb0C {x} $y\r\n0.30000000000000004 0.30 1.0 2.5 40\r\n"


def test_no_shell_sees_the_arguments(tmp_path):
    text = f"$(touch {tmp_path}/made); `x` 'a b' {{{{text}}}}"
    command = gq.Command([sys.executable, "-c", "import sys; print(len(sys.argv), len(sys.argv[1]))", "{{text}}"])
    assert gq.external(command, shape=2)(text=text).tolist() == [2, len(text)]
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "parser", "shape", "expected"),
    [
        ("1.5D+03\n-2, 3", None, 3, [1500, -2, 3]),
        ("step lift= 1.0\nstep lift= 2.5E0 N", r"lift= (\S+)", (), 2.5),
        ("b: 2\na: 1", {"a": r"^a: (.*)", "b": r"^b: (.*)"}, {"a": (), "b": ()}, {"a": 1, "b": 2}),
        ("Results\n\nX;Stress\n0;1,5\n1;2,25\n", ["stress"], 2, [1.5, 2.25]),
        ("abc", len, (), 3),
    ],
)
def test_parsers(text, parser, shape, expected):
    command = gq.Command(["cp", "in.txt", "out.txt"], templates={"in.txt": text}, output="out.txt", parser=parser)
    assert gq.external(command, shape=shape)() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("exit 3", "exited with status 3"),
        ("kill -SEGV $$", "killed by signal 11"),
        ("sleep 60", "timed out after 1.5 s"),
        ("echo NaN; exit 0", "returned NaN"),
        ("echo '*****'; exit 0", "unreadable output"),
        ("echo 1 2; exit 0", r"shape \(2,\)"),
        ("exit 0", "it is empty"),
    ],
)
def test_a_failure_is_reported_and_the_other_runs_are_kept(fault, cause, store, tmp_path):
    broken = tmp_path / "broken"
    script = f'if [ -e {broken} ] && [ "$1 $2" = "1.0 2.0" ]; then echo diverged >&2; {fault}; fi'
    model = product_model(gq.external(shell(script, timeout=1.5, directory=tmp_path), cost=1))
    broken.touch()
    with pytest.raises(
        gq.SolverError, match=rf"(?s)1 of 9 points.*sh\(a=1.0, b=2.0\).*{cause}.*stderr: diverged"
    ) as caught:
        gq.nipc(model, 3, structure="full", store=store)
    (failure,) = caught.value.failures
    assert failure.inputs == {"a": 1.0, "b": 2.0}
    assert (Path(failure.directory) / "graphuq.stderr").read_text() == failure.stderr == "diverged\n"
    broken.unlink()
    result = gq.nipc(model, 3, structure="full", store=store)
    assert (result.cost.external_calls, result.cost.reused_calls) == ({"sh": 1}, {"sh": 8})
    assert result.mean == pytest.approx(MEAN)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_failure_is_retried_if_asked(tmp_path, workers, monkeypatch):
    monkeypatch.setattr(run_batch, "FIRST_PAUSE", 0.01)
    flaky = shell(f'mkdir "{tmp_path}/$1 $2" 2>/dev/null && exit 1', directory=tmp_path)
    result = gq.nipc(product_model(gq.external(flaky, retries=1, cost=1)), 2, structure="full", workers=workers)
    assert (result.mean, result.cost.external_calls) == (pytest.approx(MEAN), {"sh": 8})
    with pytest.raises(gq.SolverError, match="each tried 3 times"):
        gq.nipc(product_model(gq.external(shell("exit 1", directory=tmp_path), retries=2, cost=1)), 2, workers=workers)


def test_a_timeout_kills_the_programs_children_too(tmp_path):
    script = f"sleep 60 & echo $! > {tmp_path}/pid; "
    if sys.platform == "linux":  # like mpirun, timeout leaves the process group
        script += f"timeout 60 sleep 60 & echo $! >> {tmp_path}/pid; "
    solver = gq.external(shell(script + "wait", timeout=1, directory=tmp_path))
    with pytest.raises(gq.GraphUQError, match="timed out"):
        solver(a=1.0, b=1.0)
    assert len(lines(tmp_path / "pid")) == 1 + (sys.platform == "linux")
    wait_until(lambda: not any(map(is_alive, lines(tmp_path / "pid"))), 5)


def test_without_process_groups_a_timeout_has_taskkill_end_the_tree(tmp_path, monkeypatch):
    """This is the path that Windows takes, with a script in place of its taskkill."""
    (tmp_path / "System32").mkdir()
    (taskkill := tmp_path / "System32" / "taskkill.exe").write_text(
        '#!/bin/sh\n[ "$1 $2 $3" = "/F /T /PID" ] && kill -0 "$4" && kill -s KILL -- "-$4"'
    )
    taskkill.chmod(0o755)
    monkeypatch.setenv("SYSTEMROOT", str(tmp_path))
    monkeypatch.setattr(children, "HAS_PROCESS_GROUPS", False)
    with pytest.raises(gq.GraphUQError, match="timed out"):
        shell(f"sleep 60 & echo $! > {tmp_path}/pid; wait", timeout=0.5, directory=tmp_path)(a=1.0, b=1.0)
    wait_until(lambda: not is_alive(*lines(tmp_path / "pid")), 5)


@pytest.mark.parametrize("arguments", [["case/echo"], ["sh", "-c", 'case/echo "$0"']])
def test_a_copied_executable_is_never_busy_on_threads(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir()
    shutil.copy(shutil.which("echo"), "case")
    node = gq.external(gq.Command([*arguments, "{{x}}"], files=["case"], directory=tmp_path))
    with ThreadPoolExecutor(8) as threads:
        values = gq.compile(model_of(lambda x: node(x=x)), executor=threads)(x=np.arange(150.0))
    assert values.tolist() == list(range(150))


def test_env_sets_and_unsets_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("KEPT", "1")
    monkeypatch.setenv("GONE", "2")
    (program := tmp_path / "own_solver").write_text("#!/bin/sh\necho $KEPT ${GONE-0} $SPEED $CORES")
    program.chmod(0o755)
    env = {"GONE": None, "SPEED": "{{speed:.1f}}", "CORES": 16, "PATH": tmp_path}
    assert gq.Command(["own_solver"], env=env)(speed=2.54) == [1, 0, 2.5, 16]
    assert "CORES" not in os.environ


@pytest.mark.filterwarnings("ignore:.*is not the solver")
def test_env_is_part_of_the_identity_except_for_thread_counts(store, tmp_path):
    def new_runs(**env):
        return len(gq.nipc(product_model(gq.external(shell(":", env=env), cost=1)), 1, store=store).cost.external_calls)

    assert [new_runs(), new_runs(OMP_NUM_THREADS=16), new_runs(MODE=1), new_runs(MODE=2)] == [1, 0, 1, 1]
    for text, expected in (("old", 1), ("old", 0), ("new", 1)):
        (tmp_path / "mesh").write_text(text)
        assert new_runs(MESH=tmp_path / "mesh") == expected


def test_a_command_inside_a_python_solver_keeps_its_own_shape():
    pair = gq.Command(["echo", "{{x}}", "1"])
    node = gq.external(lambda x: sum(pair(x=x)), cost=1)
    assert gq.compile(model_of(lambda x: node(x)))(x=2.0) == 3


@pytest.mark.parametrize("arguments", [["case/run"], ["sh", "case/run"]])
def test_a_script_in_a_copied_folder_runs_in_the_copy(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir()
    Path("case/deck").write_text("1")
    Path("case/run").write_text('#!/bin/sh\ncd "${0%/*}" && cat deck')
    Path("case/run").chmod(0o755)
    assert gq.Command(arguments, files=["case"], templates={"case/deck": "{{x}}"})(x=7.0) == [7]


@pytest.mark.parametrize("pattern", [r"= ([\d.]+)", r"= (\d+)"])
def test_a_pattern_that_takes_part_of_a_number_is_refused(pattern, tmp_path):
    with pytest.raises(gq.GraphUQError, match=r"takes only .* of 1.5E-03"):
        gq.Command(["echo", "lift = 1.5E-03"], parser=pattern, directory=tmp_path)()


def test_an_old_output_among_the_files_is_not_taken_for_a_new_one(tmp_path):
    (tmp_path / "out.txt").write_text("5")
    with pytest.raises(gq.GraphUQError, match=r"wrote no out\.txt"):
        gq.Command(["true"], files=[tmp_path / "out.txt"], output="out.txt", directory=tmp_path)()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gq.Command("echo 1"), "lists of strings"),
        (lambda: gq.Command(["echo 1"]), "cannot be run"),
        (lambda: gq.Command(["echo"], templates={"../x": ""}), "own directory"),
        (lambda: gq.Command(["echo"], templates={"x": __file__}), "write Path"),
        (lambda: gq.Command(["echo"], files=["absent.mesh"]), "does not exist"),
        (lambda: gq.Command(["echo"], files=[gq.__file__, np.__file__]), "one name"),
        (lambda: gq.Command(["echo"], templates=["deck"]), "dict by file name"),
        (lambda: gq.Command(["echo"], parser="lift"), "one group"),
        (lambda: gq.Command(["echo"], timeout=0), "positive"),
        (lambda: gq.Command(["echo"], env=["A=1"]), "env is a dict"),
        (lambda: gq.Command(["echo"], env={"A=1": ""}), "by name"),
        (lambda: gq.Command(["echo"], env={"A": [1]}), "by name"),
        (lambda: gq.external(gq.Command(["echo"]), vectorized=True), "one point at a time"),
        (lambda: gq.compile(model_of(lambda x: gq.external(shell(":"))(a=x))), "keyword for each placeholder"),
        (lambda: gq.compile(model_of(lambda x: gq.external(shell(":"))(a=x, b=x, c=x))), "would ignore 'c'"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(gq.InputError, match=message):
        build()
