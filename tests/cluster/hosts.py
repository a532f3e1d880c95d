"""A head, two workers and a mock S3: in network namespaces that reach only each other, or without root on loopback."""

import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from tests.support.processes import REPOSITORY, environment, family, kill_tree, started, wait_for

NODES = ("head", "first", "second")
NAMES = (*NODES, "bucket")


def can_isolate():
    tools = all(shutil.which(tool) for tool in ("ip", "nft", "unshare"))
    wanted = os.geteuid() == 0 and tools and not os.environ.get("RAYSAMPLER_TEST_LOOPBACK")
    return wanted and subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def s3_variables(endpoint):
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_DEFAULT_REGION": "us-east-1"}
    return keys | {"AWS_ENDPOINT_URL": endpoint, "AWS_MAX_ATTEMPTS": "1", "no_proxy": "*", "NO_PROXY": "*"}


def start_line(role, head_ip, port):
    """cluster.yaml's own `ray start` command, less the autoscaler."""
    commands = yaml.safe_load((REPOSITORY / "cluster.yaml").read_text())[f"{role}_start_ray_commands"]
    line = next(command for command in commands if "ray start" in command).split(";")[-1]
    words = shlex.split(line.replace("$RAY_HEAD_IP", head_ip).replace("6379", str(port)))
    return [word for word in words if not word.startswith("--autoscaling-config")]


class Hosts:
    def __init__(self, folder: Path, stack: ExitStack):
        self.folder, self.stack, self.isolated, self.nodes = folder, stack, can_isolate(), {}
        self.ips = {name: f"10.77.0.{i + 1}" if self.isolated else "127.0.0.1" for i, name in enumerate(NAMES)}
        self.port, self.dashboard, s3_port = free_port(), free_port(), free_port()
        self.address = f"{self.ips['head']}:{self.port}"
        self.private = folder / "private"
        self.private.mkdir()
        # A name for that folder that means another place to a worker, even on loopback.
        self.unshared = self.private if self.isolated else Path("/proc/self/cwd")
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.env = environment(
            HOME=str(folder),
            PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            RAY_AUTH_MODE="token",
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_USAGE_STATS_ENABLED="0",
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=str(int(self.isolated)),
            **s3_variables(f"http://{self.ips['bucket']}:{s3_port}"),
        )
        if self.isolated:
            self._wire()
        self.start(
            "bucket", [sys.executable, Path(__file__).with_name("s3_server.py"), self.ips["bucket"], s3_port, folder]
        )
        for name in NODES:
            self.start_node(name)
        wait_for((folder / "s3.log").exists)

    def command(self, name, command):
        if not self.isolated:
            return command
        if name != "head":  # workers see an empty folder where the head keeps its private files
            command = ["sh", "-c", f'mount -t tmpfs none {self.private} && exec "$@"', "sh", *command]
        return ["ip", "netns", "exec", self._namespace(name), *command]

    def start(self, name, command, **options):
        options.setdefault("cwd", self.private if name == "head" and "--block" not in command else self.folder)
        return self.stack.enter_context(started(self.command(name, command), env=self.env, **options))

    def run(self, command, **options):
        command, options = list(map(str, self.command("head", command))), {"cwd": self.private} | options
        done = subprocess.run(command, env=self.env, capture_output=True, text=True, **{"timeout": 600} | options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start_node(self, name):
        line = start_line("head" if name == "head" else "worker", self.ips["head"], self.port)
        line += ["--block", f"--node-ip-address={self.ips[name]}", "--object-store-memory=300000000"]
        line += ["--min-worker-port=0", "--max-worker-port=0", f"--dashboard-agent-listen-port={free_port()}"]
        if name == "head":
            line += [f"--temp-dir={self.folder}", f"--dashboard-port={self.dashboard}"]
            line += [f"--ray-client-server-port={free_port()}"]
        else:
            line += ["--num-cpus=1"]
        if not self.isolated:
            line[:1] = [sys.executable, REPOSITORY / "deploy/loopback_ray.py"]
        log = self.folder / f"{name}.log"
        with log.open("w") as output:
            node = self.nodes[name] = self.start(name, line, stdout=output, stderr=output)
        wait_for(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()

    def kill_node(self, name):
        kill_tree(self.nodes[name].pid)

    @contextmanager
    def cut_off(self, name):
        """Drop all of a node's packets. On loopback, freeze its processes instead."""
        if self.isolated:
            rules = "".join(
                f"chain {hook} {{ type filter hook {hook} priority 0; oifname != lo iifname != lo drop; }}\n"
                for hook in ("input", "output")
            )
            nft = ["ip", "netns", "exec", self._namespace(name), "nft"]
            subprocess.run([*nft, "-f", "-"], input=f"table inet cut {{\n{rules}}}\n", text=True, check=True)
            try:
                yield
            finally:
                subprocess.run([*nft, "delete", "table", "inet", "cut"], check=True)
        else:
            frozen = family(self.nodes[name].pid)
            for process in frozen:
                process.send_signal(signal.SIGSTOP)
            try:
                yield
            finally:
                for process in frozen:
                    process.send_signal(signal.SIGCONT)

    def _namespace(self, name):
        return f"raysampler-{os.getpid()}-{name}"

    def _wire(self):
        def ip(name, words):
            subprocess.run(["ip", "-n", self._namespace(name), *words.split()], check=True)

        for name in ("switch", *NAMES):
            subprocess.run(["ip", "netns", "add", self._namespace(name)], check=True)
            self.stack.callback(subprocess.run, ["ip", "netns", "delete", self._namespace(name)])
        ip("switch", "link add name lan up type bridge")
        for name in NAMES:
            ip("switch", f"link add name to-{name} type veth peer name eth0 netns {self._namespace(name)}")
            ip("switch", f"link set dev to-{name} master lan up")
            ip(name, f"address add {self.ips[name]}/24 dev eth0")
            ip(name, "link set dev eth0 up")
            ip(name, "link set dev lo up")
