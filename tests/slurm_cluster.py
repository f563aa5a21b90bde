"""A real Slurm cluster of one node, on loopback, with all its files in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from gemseo_mlmc.execution._programs import kill_tree, start_guard

PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
MISSING = [
    name
    for name in ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel")
    if shutil.which(name, path=PATH) is None
]
"""What this machine lacks to run the cluster."""

# Slurm listens at the address of the machine's name, which Debian maps to loopback.
HOST, ADDRESS = socket.gethostname(), ""
with suppress(OSError):
    ADDRESS = socket.gethostbyname(HOST)
if not ADDRESS.startswith("127."):
    MISSING.append(f"loopback address for the name {HOST}")

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
MessageTimeout=60
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=8 RealMemory=8000
PartitionName=main Nodes=node Default=YES
PartitionName=urgent Nodes=node PriorityTier=2
"""


def call(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True).stdout


def wait_for(condition, patience=120):
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return value


def list_jobs(*fields):
    """Return some fields of every job that the cluster has had, the oldest first."""
    options = "--noheader", "--states=all", "--sort=i", f"--format={'|'.join(fields)}"
    return [line.split("|") for line in call("squeue", *options).splitlines()]


def find_ports():
    with socket.socket() as first, socket.socket() as second:
        for one in (first, second):
            one.bind((ADDRESS, 0))
        return first.getsockname()[1], second.getsockname()[1]


@contextmanager
def run_daemon(folder, name, *arguments):
    """Run a daemon in the foreground; it dies with this process, even if that is killed."""
    with (folder / f"{name}.out").open("w") as log:
        daemon = subprocess.Popen(
            [shutil.which(name, path=PATH), *arguments],
            stdout=log,
            stderr=log,
            cwd=folder,
            start_new_session=True,
        )
    try:
        with start_guard() as guard:
            guard(daemon.pid)
            yield
    finally:
        kill_tree(daemon.pid)
        daemon.wait()


@contextmanager
def start_cluster():
    """Start a cluster, and point Slurm's commands at it."""
    with ExitStack() as stack:
        # The path of a socket must be short.
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="slurm")))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(
                folder=folder,
                host=HOST.partition(".")[0],
                address=ADDRESS,
                ports=find_ports(),
                user=getpass.getuser(),
            )
        )
        stack.callback(os.environ.update, os.environ.copy())
        stack.callback(os.environ.pop, "SLURM_CONF")
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid"}
        options = [f"--{key}={folder / name}" for key, name in files.items()]
        options += ["--foreground", "--force", f"--seed-file={folder / 'seed'}"]
        stack.enter_context(run_daemon(folder, "munged", *options))
        wait_for((folder / "munge.socket").exists)
        stack.enter_context(run_daemon(folder, "slurmctld", "-D", "-i"))
        stack.enter_context(run_daemon(folder, "slurmd", "-D", "-N", "node"))
        wait_for(lambda: "idle" in call("sinfo", "--noheader", "--format=%T").split())
        try:
            yield folder
        finally:
            call("scancel", f"--user={getpass.getuser()}")
            wait_for(lambda: not call("squeue", "--noheader"))
