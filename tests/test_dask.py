"""A real Dask scheduler and two workers, on 127.0.0.1, each in a folder of its own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from distributed import Client

from large_logs import visits, write_days
from support import RIS, wait_until

DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    processes = []

    def start(name, *arguments):
        (folder := tmp_path / name).mkdir()
        own_cache = {**os.environ, "RIS_CACHE_DIR": str(folder / "cache")}
        processes.append(subprocess.Popen([*DASK, *arguments, *PRIVATE], cwd=folder, env=own_cache))

    try:
        contact = tmp_path / "scheduler.json"
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", contact)
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), *processes)
        address = json.loads(contact.read_text())["address"]
        for name in ("first", "second"):
            start(name, "worker", address, "--nthreads", "1", "--no-nanny")
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_dask_gives_the_local_results_and_a_killed_worker_loses_no_trial(ris, cluster):
    address, workers = cluster
    sweep = "sweep --env singlepath --hidden-layers 0,1 --trials 3 --trainer.max_steps 30"
    ris(*sweep.split(), "--workers", 1, "--out", "local").succeeded()
    ris(*sweep.split(), "--scheduler", address, "--out", "dask").succeeded()
    assert Path("dask/trials.csv").read_text() == Path("local/trials.csv").read_text()

    reproduce = ["reproduce", "singlepath", "--trials", "60", "--sizes", "5000"]
    driver = subprocess.Popen([*RIS, *reproduce, "--scheduler", address, "--out", "survivor"])
    wait_until(lambda: any(Path("survivor").glob("trials/0*.json")), driver)
    workers[0].kill()
    assert len(list(Path("survivor").glob("trials/0*.json"))) < 60
    assert driver.wait(timeout=120) == 0
    ris(*reproduce, "--workers", 1, "--out", "alone").succeeded()
    assert Path("survivor/trials.csv").read_text() == Path("alone/trials.csv").read_text()


@pytest.mark.slow
def test_batches_give_one_report_on_any_workers_even_if_one_is_killed(ris, cluster, monkeypatch):
    address, workers = cluster
    Path("spill").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("spill").absolute()))
    table = visits(10_000).with_columns(obs_0=pl.col("w").log(), p=0.6)
    write_days(table.drop("target_prob"), "csv")
    command = ["evaluate", "log", "--target-probs", "1=p", "--by", "region", "--json"]
    command += ["--max-memory", "10MB"]
    local = ris(*command).json()
    assert local["method"]["batches"]
    assert ris(*command, "--scheduler", address).json() == local

    with Path("err").open("w") as err:
        spread = [*RIS, *command, "--scheduler", address]
        driver = subprocess.Popen(spread, stdout=subprocess.PIPE, stderr=err)
        wait_until(lambda: "to all rows" in Path("err").read_text(), driver)
        with Client(address, set_as_default=False) as client:
            wait_until(lambda: all(client.processing().values()), driver)
        workers[0].kill()
        assert json.loads(driver.communicate(timeout=120)[0]) == local
    assert not list(Path("spill").iterdir())


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(ris):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        command = [*RIS, "reproduce", "bandit", "--scheduler", address]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert done.stderr.startswith(f"ris: error: No Dask scheduler answered at {address}")
    assert done.stderr.count("\n") == 1
    assert not Path("runs").exists()
